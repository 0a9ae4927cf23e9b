"""What is left to verl's own engine."""

from typing import Any

import torch
from tensordict import TensorDict
from verl.utils import tensordict_utils as tu
from verl.utils.model import extract_multi_modal_inputs

from . import losses

_OPTIONS = {
    "use_fused_kernels": "use_fused_kernels",
    "distillation_use_topk": "distillation",
    "distillation_only": "distillation",
    "calculate_sum_pi_squared": "calculate_sum_pi_squared",
}


def of_the_engine(engine: Any) -> str | None:
    found = {
        "Ulysses sequence parallelism": engine.ulysses_sequence_parallel_size > 1,
        "use_fused_kernels": engine.model_config.use_fused_kernels,
        "pad_to_length": engine.engine_config.pad_to_length,
        "quantisation-aware training": engine._qat_enabled,
    }
    return next((name for name, is_on in found.items() if is_on), None)


def temperatures(data: TensorDict) -> set[float]:
    return set(torch.as_tensor(data["temperature"], dtype=torch.float64).flatten().tolist())


def of_a_batch(data: TensorDict, loss_function: Any) -> str | None:
    """On this rank."""
    for key, name in _OPTIONS.items():
        if tu.get_non_tensor_data(data, key, False):
            return name
    if not losses.is_known(loss_function):
        name = getattr(getattr(loss_function, "func", loss_function), "__name__", repr(loss_function))
        return "distillation" if "distillation" in name else f"the loss function {name}"
    if not all(name in data for name in ("prompts", "responses", "response_mask")):
        return "a batch without prompts, responses and a response_mask"
    if tu.get_non_tensor_data(data, "force_group_size", 1) != 1:
        return "force_group_size"
    if extract_multi_modal_inputs(data.get("multi_modal_inputs", [])):
        return "images, video or audio"
    if not all((row == torch.arange(row.shape[-1], device=row.device)).all() for row in data["position_ids"].unbind()):
        return "position_ids that do not count a row's tokens"
    return None
