"""The model under training, inside a DeepSpeed engine."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from tepo_kernels import trunk
from tepo_kernels._compat import deepspeed_internals

from ... import lora, ranks
from ...errors import UserError
from ...recipes import Recipe
from ...responses import Group
from . import engine, recompute, weights
from .batches import MiniBatch, Packing, cut
from .loss import head_options, loss_and_clipped, scorer, takes
from .mismatch import Mismatch


class Update(NamedTuple):
    loss: float
    clip_fraction: float
    grad_norm: float  # before clipping
    applied: bool
    tokens_run: float  # through the trunk, on all ranks
    padded_tokens: float


class Policy:
    def __init__(self, recipe: Recipe, zero_stage: int | None = None) -> None:
        """`zero_stage` is that of the checkpoint to be loaded, if there is one."""
        self.recipe, self.zero_stage = recipe, engine.stage(recipe) if zero_stage is None else zero_stage
        self.model = engine.load(recipe, self.zero_stage)
        if recipe.gradient_checkpointing:
            recompute.enable(self.model)
        self.adapted = lora.add(self.model, recipe) if recipe.lora_rank else None
        self.engine = engine.create(self.adapted or self.model, recipe, self.zero_stage)
        self.reference = None
        if takes(recipe, "ref_logp") and not self.adapted:
            self.reference = engine.load(recipe, self.zero_stage)
            self.reference = engine.frozen(self.reference, recipe) if self.zero_stage == 3 else self.reference
        # Every rank plans the micro-batches of all ranks, so all must plan for the same mode.
        prepared = trunk.prepare(self.engine, ranks.device(), pack=recipe.pack)
        mode = trunk.most_cautious(ranks.gather(prepared.mode))
        keeping = prepared.keeping if all(ranks.gather(prepared.keeping)) else None
        self.packing = Packing(mode, prepared.rotary.group_of, keeping)
        self.mismatch = Mismatch(recipe)

    def minibatches(self, groups: list[Group]) -> list[MiniBatch]:
        return cut(groups, self.recipe, self.packing)

    @torch.no_grad()
    def compare(self, batches: list[MiniBatch]) -> None:
        """Starts a rollout's comparison with the sampler, and gives these batches their old log-probs."""
        self.mismatch = Mismatch(self.recipe)
        for part, stop in (each for batch in batches for each in batch.with_stops()):
            rows = scorer(self.engine, part, stop, self.recipe)
            self.mismatch.note(part, trunk.logprobs(rows, head_options(self.recipe), with_entropy=True))

    @torch.no_grad()
    def prepare(self, batches: list[MiniBatch]) -> None:
        """Fills in what the updates compare against. The first is on-policy, and finds its own old log-probs."""
        self.compare(batches[1:])
        if takes(self.recipe, "ref_logp"):
            with self._initial_model() as model:
                for part, stop in (each for batch in batches for each in batch.with_stops()):
                    rows = scorer(model, part, stop, self.recipe)
                    part.ref_logp = trunk.logprobs(rows, head_options(self.recipe)).logp

    @contextlib.contextmanager
    def _initial_model(self) -> Iterator[Any]:
        if self.adapted:
            with self.adapted.disable_adapter():
                yield self.engine
        elif self.reference is None or self.zero_stage == 3:
            yield self.reference
        else:  # a whole copy waits in host memory
            yield self.reference.to(ranks.device())
            self.reference.cpu()

    def set_learning_rate(self, rate: float) -> None:
        for group in self.engine.optimizer.param_groups:
            group["lr"] = rate

    def update(self, batch: MiniBatch) -> Update:
        sums = torch.zeros(4, device=ranks.device())
        for part, stop in batch.with_stops():
            with recompute.active(self.model):
                rows = scorer(self.engine, part, stop, self.recipe)
                loss, clipped = loss_and_clipped(rows, part, batch, self.recipe, self.mismatch)
            # DeepSpeed averages the ranks' gradients, and skips a step if any is not finite. So must a loss be.
            self.engine.backward(loss * torch.where(loss.isfinite(), ranks.count(), math.nan))
            sums += torch.stack(
                [loss.detach(), clipped / batch.num_tokens, *sums.new_tensor([rows.tokens_run, part.ids.numel()])]
            )
        self.mismatch.check()  # before any weight moves
        self.engine.step()
        dist.all_reduce(sums)
        mean_loss, clip_fraction, *tokens = sums.tolist()
        grad_norm = float(self.engine.get_global_grad_norm())
        return Update(mean_loss, clip_fraction, grad_norm, self.engine.was_step_applied(), *tokens)

    def unallocated_bytes(self) -> int:
        """On this rank: Adam's two moments, which the first update makes and then keeps."""
        if self.engine.basic_optimizer.state:
            return 0
        trained = sum(deepspeed_internals.full_size(p) for p in self.model.parameters() if p.requires_grad)
        return 8 * trained // (ranks.count() if self.zero_stage else 1)

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        return weights.merged(self.model)

    def save_state(self, folder: Path) -> None:
        self.engine.save_checkpoint(
            str(folder), "deepspeed", save_latest=False, exclude_frozen_parameters=bool(self.adapted)
        )

    def load_state(self, folder: Path) -> None:
        cause = ""
        try:
            loaded, _ = self.engine.load_checkpoint(str(folder), "deepspeed", load_module_strict=not self.adapted)
        except Exception as error:  # a damaged file can fail in any way
            loaded, cause = None, f" ({str(error)[:200]})"
        if loaded is None:
            raise UserError(f"{folder} does not load{cause}. If it is damaged, move it away to use the one before.")
