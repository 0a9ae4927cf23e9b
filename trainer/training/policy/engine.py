"""This module makes the DeepSpeed engine for a recipe."""

import logging
import math
from typing import Any

import deepspeed
import torch
from transformers.integrations import HfDeepSpeedConfig

from tepo_kernels._compat import deepspeed_internals

from ... import models, ranks
from ...recipes import Recipe

CHECKPOINT_TAG = "deepspeed"  # the name of the engine's folder inside a checkpoint


class _ClippedAdamW(torch.optim.AdamW):
    """Without ZeRO, DeepSpeed neither reports the norm nor skips a bad step, but reads both from its optimiser."""

    max_norm = 0.0

    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        norm = torch.nn.utils.get_total_norm([weight.grad for weight in group["params"] if weight.grad is not None])
        deepspeed_internals.report_grad_norm(self, norm)
        self.overflow = not norm.isfinite()
        if self.max_norm:
            self.grad_scale = ((norm + 1e-6) / self.max_norm).clamp(min=1)  # The fused step divides by this.
        if not self.overflow:
            super().step()


def stage(recipe: Recipe, world_size: int) -> int:
    """Returns the ZeRO stage that really runs."""
    if recipe.bf16:
        return max(recipe.zero_stage, 1)  # Only ZeRO keeps fp32 master weights.
    if world_size == 1 and recipe.zero_stage < 3:
        return 0  # One rank has nothing to shard, and ZeRO's copies would only cost time.
    return recipe.zero_stage


def bucket_size(parameters: float, on_a_gpu: bool) -> float:
    """Returns how many numbers ZeRO sends at a time."""
    return min(parameters, 200_000_000 if on_a_gpu else 4_000_000)


def _config(recipe: Recipe, zero_stage: int, parameters: float = math.inf) -> dict[str, Any]:
    logging.getLogger("DeepSpeed").setLevel(logging.ERROR)
    deepspeed_internals.skip_shared_memory_collectives()
    bucket = bucket_size(parameters, ranks.device().type == "cuda")
    return {
        "train_micro_batch_size_per_gpu": 1,
        "managed_gradient_accumulation": False,  # We run any number of backward passes, and then one step.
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
    """Returns the model. Under ZeRO-3 each layer is split as it is made, and filled from the mapped file."""
    if zero_stage < 3:
        return models.load_model(recipe)
    request = HfDeepSpeedConfig(_config(recipe, 3))  # transformers heeds this while it lives.
    try:
        return models.load_model(recipe)
    finally:
        del request


def load_frozen(recipe: Recipe, zero_stage: int) -> Any:
    """Returns a model that only runs forward. Under ZeRO-3 it needs an engine, which gathers its layers."""
    model = load(recipe, zero_stage)
    if zero_stage < 3:
        return model
    engine, *_ = deepspeed.initialize(model=model, config=_config(recipe, 3, models.count_parameters(model).total))
    return engine


def create(model: Any, recipe: Recipe, zero_stage: int) -> Any:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    groups = [{"params": trained, "lr": recipe.learning_rate, "weight_decay": recipe.weight_decay}]
    optimizer: torch.optim.AdamW
    if zero_stage:
        optimizer = torch.optim.AdamW(groups, fused=True)
    else:
        optimizer = _ClippedAdamW(groups, fused=True)
        optimizer.max_norm = recipe.max_grad_norm

    config = _config(recipe, zero_stage, models.count_parameters(model).total)
    engine, *_ = deepspeed.initialize(model=model, optimizer=optimizer, config=config)
    engine.enable_backward_allreduce = bool(zero_stage) or ranks.count() > 1
    return engine
