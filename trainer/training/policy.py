"""The model under training, inside a DeepSpeed engine."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import deepspeed
import torch
import torch.distributed as dist
from torch import Tensor

from tepo_kernels.integrations._scoring import packs

from .. import models, ranks
from ..errors import UserError
from ..recipes import Recipe
from . import engine, objective, recompute
from .batches import MiniBatch
from .mismatch import Mismatch


class Update(NamedTuple):
    loss: float
    clip_fraction: float
    grad_norm: float  # before clipping
    applied: bool


class Policy:
    def __init__(self, recipe: Recipe, zero_stage: int | None = None) -> None:
        """`zero_stage` is that of the checkpoint to be loaded, if there is one."""
        self.recipe, self.model = recipe, models.load_model(recipe)
        if recipe.gradient_checkpointing:
            recompute.enable(self.model)
        self.reference = models.load_model(recipe) if objective.takes(recipe, "ref_logp") else None
        self.zero_stage = engine.stage(recipe) if zero_stage is None else zero_stage
        self.engine = engine.create(self.model, recipe, self.zero_stage)
        self.packs = recipe.pack and packs(self.engine, ranks.device())
        self.mismatch = Mismatch(recipe)

    @torch.no_grad()
    def compare(self, batches: list[MiniBatch]) -> None:
        """Starts a rollout's comparison with the sampler, and gives these batches their old log-probs."""
        self.mismatch = Mismatch(self.recipe)
        for part in (part for batch in batches for part in batch.parts):
            self.mismatch.note(part, *objective.scorer(self.engine, part, self.recipe).logprobs(entropy=True))

    @torch.no_grad()
    def prepare(self, batches: list[MiniBatch]) -> None:
        """Fills in what the updates compare against. The first is on-policy, and finds its own old log-probs."""
        self.compare(batches[1:])
        if self.reference is not None:
            self.reference.to(ranks.device())
            for part in (part for batch in batches for part in batch.parts):
                (part.ref_logp,) = objective.scorer(self.reference, part, self.recipe).logprobs(entropy=False)
            self.reference.cpu()

    def update(self, batch: MiniBatch) -> Update:
        sums = torch.zeros(2, device=ranks.device())
        for part in batch.parts:
            with recompute.active(self.model):
                loss, clipped = objective.loss_and_clipped(self.engine, part, batch, self.recipe, self.mismatch)
            # DeepSpeed averages the ranks' gradients, and skips a step if any is not finite. So must a loss be.
            self.engine.backward(loss * torch.where(loss.isfinite(), ranks.count(), math.nan))
            sums += torch.stack([loss.detach(), clipped / batch.num_tokens])
        self.mismatch.check()  # before any weight moves
        self.engine.step()
        dist.all_reduce(sums)
        mean_loss, clip_fraction = sums.tolist()
        grad_norm = float(self.engine.get_global_grad_norm())
        return Update(mean_loss, clip_fraction, grad_norm, self.engine.was_step_applied())

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        """Whole parameters and persistent buffers, one at a time. Under ZeRO-3 every rank must run through them."""
        tensors = dict(self.model.named_parameters()) | dict(self.model.named_buffers())  # a tied one comes once
        for name in filter(tensors.__contains__, self.model.state_dict()):
            with deepspeed.zero.GatheredParameters([tensors[name]]):
                weight = tensors[name].detach().clone() if self.zero_stage == 3 else tensors[name].detach()
            yield name, weight

    def save_model(self, folder: Path) -> None:
        state = {name: weight.to("cpu", copy=True) for name, weight in self.weights() if ranks.rank() == 0}
        ranks.on_first(lambda: self.model.save_pretrained(folder, state_dict=state))

    def save_state(self, folder: Path) -> None:
        self.engine.save_checkpoint(str(folder), "deepspeed", save_latest=False)

    def load_state(self, folder: Path) -> None:
        cause = ""
        try:
            loaded, _ = self.engine.load_checkpoint(str(folder), "deepspeed")
        except Exception as error:  # a damaged file can fail in any way
            loaded, cause = None, f" ({str(error)[:200]})"
        if loaded is None:
            raise UserError(f"{folder} does not load{cause}. If it is damaged, move it away to use the one before.")
