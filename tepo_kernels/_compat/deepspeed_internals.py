"""These functions wrap the private names of DeepSpeed that we rely on, such as those that ZeRO-3 adds to parameters."""

import importlib
from typing import Any


def is_partitioned(parameter: Any) -> bool:
    """Says whether ZeRO-3 manages this parameter, which is then empty except while it is gathered."""
    return hasattr(parameter, "ds_id")


def full_size(parameter: Any) -> int:
    """Returns the number of the parameter's elements on all ranks together."""
    return int(parameter.ds_numel if is_partitioned(parameter) else parameter.numel())


def full_shape(parameter: Any) -> tuple[int, ...]:
    """Returns the shape that the parameter has while it is gathered."""
    return tuple(parameter.ds_shape if is_partitioned(parameter) else parameter.shape)


def process_group(parameter: Any) -> Any:
    """Returns the ranks among which ZeRO-3 has partitioned this parameter."""
    return parameter.ds_process_group


def report_grad_norm(optimizer: Any, norm: Any) -> None:
    """Leaves the norm where an engine without ZeRO looks for it after the optimiser's step."""
    optimizer._global_grad_norm = norm


def skip_shared_memory_collectives() -> None:
    """Keeps DeepSpeed from compiling its shared-memory collectives on a CPU, which takes minutes."""
    importlib.import_module("deepspeed.ops").__compatible_ops__["deepspeed_shm_comm"] = False
