"""The DeepSpeed engine for a recipe."""

import logging
import math
from typing import Any

import deepspeed
import torch
from transformers.integrations import HfDeepSpeedConfig

from tepo_kernels._compat import deepspeed_internals

from ... import models, ranks
from ...recipes import Recipe


class _ClippedAdamW(torch.optim.AdamW):
    """Without ZeRO, DeepSpeed neither reports the norm nor skips a bad step, but reads both from its optimiser."""

    max_norm = 0.0

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        norm = torch.nn.utils.get_total_norm([p.grad for p in self.param_groups[0]["params"] if p.grad is not None])
        deepspeed_internals.report_grad_norm(self, norm)
        self.overflow = not norm.isfinite()
        if self.max_norm:  # the fused step divides by this as it goes
            self.grad_scale = ((norm + 1e-6) / self.max_norm).clamp(min=1)
        if not self.overflow:
            super().step()


def stage(recipe: Recipe) -> int:
    """One rank has nothing to shard, and ZeRO's copies would only cost time. But bf16 needs its fp32 weights."""
    if recipe.bf16:
        return max(recipe.zero_stage, 1)
    return 0 if ranks.count() == 1 and recipe.zero_stage < 3 else recipe.zero_stage


def _config(recipe: Recipe, zero_stage: int, parameters: float = math.inf) -> dict[str, Any]:
    logging.getLogger("DeepSpeed").setLevel(logging.ERROR)
    deepspeed_internals.skip_shared_memory_collectives()
    bucket = min(parameters, 200_000_000 if ranks.device().type == "cuda" else 4_000_000)
    return {
        "train_micro_batch_size_per_gpu": 1,
        "managed_gradient_accumulation": False,  # any number of backward passes, then one step
        "gradient_clipping": recipe.max_grad_norm if zero_stage else 0.0,
        "bf16": {"enabled": recipe.bf16, "check_grad_overflow": True},
        "data_types": {"grad_accum_dtype": "fp32"},
        "zero_optimization": {
            "stage": zero_stage,
            "overlap_comm": False,
            "reduce_bucket_size": bucket,
            "allgather_bucket_size": bucket,
        },
    }


def load(recipe: Recipe, zero_stage: int) -> Any:
    """The model. Under ZeRO-3 each layer is split as it is made, and filled from the mapped file."""
    if zero_stage < 3:
        return models.load_model(recipe)
    request = HfDeepSpeedConfig(_config(recipe, 3))  # transformers heeds it while it lives
    try:
        return models.load_model(recipe)
    finally:
        del request


def _size(model: Any) -> int:
    return sum(deepspeed_internals.full_size(parameter) for parameter in model.parameters())


def frozen(model: Any, recipe: Recipe) -> Any:
    """A ZeRO-3 engine that only runs forward."""
    return deepspeed.initialize(model=model, config=_config(recipe, 3, _size(model)))[0]


def create(model: Any, recipe: Recipe, zero_stage: int) -> Any:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    groups = [{"params": trained, "lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}]
    optimizer: Any = (torch.optim.AdamW if zero_stage else _ClippedAdamW)(groups, fused=True)
    optimizer.max_norm = recipe.max_grad_norm
    engine = deepspeed.initialize(model=model, optimizer=optimizer, config=_config(recipe, zero_stage, _size(model)))[0]
    engine.enable_backward_allreduce = bool(zero_stage) or ranks.count() > 1
    return engine
