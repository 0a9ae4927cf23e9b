"""The model under training, inside a DeepSpeed engine."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import deepspeed
import torch
import torch.distributed as dist
from torch import Tensor

from tepo_kernels.integrations.transformers import causal_lm_logprobs

from .. import models, ranks
from ..errors import UserError
from ..recipes import Recipe
from . import objective, recompute
from .batches import MiniBatch

MAX_CORRECTION = 2.0


class Update(NamedTuple):
    loss: float
    clip_fraction: float
    grad_norm: float  # before clipping
    applied: bool


def _engine(model: Any, recipe: Recipe) -> Any:
    logging.getLogger("DeepSpeed").setLevel(logging.ERROR)
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False  # on a CPU, it would compile for minutes
    bucket = min(model.num_parameters(), 200_000_000 if ranks.device().type == "cuda" else 4_000_000)
    config = {
        "train_micro_batch_size_per_gpu": 1,
        "managed_gradient_accumulation": False,  # any number of backward passes, then one step
        "gradient_clipping": recipe.max_grad_norm,
        "bf16": {"enabled": recipe.bf16, "check_grad_overflow": True},
        "data_types": {"grad_accum_dtype": "fp32"},
        "zero_optimization": {
            "stage": recipe.zero_stage,
            "overlap_comm": False,
            "reduce_bucket_size": bucket,
            "allgather_bucket_size": bucket,
        },
    }
    rates = {"lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}
    optimizer = torch.optim.AdamW([{"params": list(model.parameters()), **rates}], fused=True)
    return deepspeed.initialize(model=model, optimizer=optimizer, config=config)[0]


def _over_ranks(sums: Tensor) -> list[float]:
    dist.all_reduce(sums)
    return sums.tolist()


class Policy:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.model = recipe, models.load_model(recipe)
        if recipe.gradient_checkpointing:
            recompute.enable(self.model)
        self.reference = models.load_model(recipe) if objective.takes(recipe, "ref_logp") else None
        self.engine = _engine(self.model, recipe)

    @torch.no_grad()
    def prepare(self, batches: list[MiniBatch]) -> dict[str, float]:
        """Fills in what the updates compare against, and checks that the sampler had this policy."""
        parts, temperature = [part for batch in batches for part in batch.parts], self.recipe.temperature
        sums = torch.zeros(2, device=ranks.device())
        for part in parts:
            part.old_logp, entropy = causal_lm_logprobs(
                self.engine, part.ids, part.mask, temperature=temperature, return_entropy=True
            )
            gap = part.old_logp - part.sampler_logp
            sums += torch.stack([entropy.sum(), gap.abs().sum()])
            if self.recipe.rollout_correction:
                part.adv = part.adv * gap.exp().clamp(max=MAX_CORRECTION)
        if self.reference is not None:
            self.reference.to(ranks.device())
            for part in parts:
                part.ref_logp = causal_lm_logprobs(self.reference, part.ids, part.mask, temperature=temperature)
            self.reference.cpu()
        mean_entropy, mean_gap = _over_ranks(sums / sum(batch.num_tokens for batch in batches))
        if not mean_gap <= self.recipe.max_sampler_gap:  # NaN too
            raise UserError(
                f"The sampler's log-probs differ from the trainer's by {mean_gap:.3g} on average, so its weights look "
                "stale or damaged. Try sampler=transformers; if rounding is the cause, raise max_sampler_gap."
            )
        return {"entropy": mean_entropy, "sampler_gap": mean_gap}

    def update(self, batch: MiniBatch) -> Update:
        sums = torch.zeros(2, device=ranks.device())
        for part in batch.parts:
            with recompute.active(self.model):
                loss, clipped = objective.loss_and_clipped(self.engine, part, batch, self.recipe)
            # DeepSpeed averages the ranks' gradients, and skips a step if any is not finite. So must a loss be.
            self.engine.backward(loss * torch.where(loss.isfinite(), ranks.count(), math.nan))
            sums += torch.stack([loss.detach(), clipped / batch.num_tokens])
        self.engine.step()
        mean_loss, clip_fraction = _over_ranks(sums)
        grad_norm = float(self.engine.get_global_grad_norm())
        return Update(mean_loss, clip_fraction, grad_norm, self.engine.was_step_applied())

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        """Whole parameters and persistent buffers, one at a time. Under ZeRO-3 every rank must run through them."""
        tensors = dict(self.model.named_parameters()) | dict(self.model.named_buffers())  # a tied one comes once
        for name in filter(tensors.__contains__, self.model.state_dict()):
            with deepspeed.zero.GatheredParameters([tensors[name]]):
                weight = tensors[name].detach().clone() if self.recipe.zero_stage == 3 else tensors[name].detach()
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
