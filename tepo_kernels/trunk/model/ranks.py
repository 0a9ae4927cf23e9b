"""A sharded model gathers its weights in every forward pass, so its ranks must all make the same passes.

Whatever decides on one more pass, or on one fewer, is therefore agreed among those ranks first. Ranks that each hold a
whole model, as under DDP, need no such agreement.
"""

import copy
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from ..._compat import deepspeed_internals, torch_internals
from ..._op.transfers import upload

Value = TypeVar("Value")


def _groups_of_dtensor(tensor: Any) -> Iterator[Any]:
    for axis, placement in enumerate(tensor.placements):
        if not placement.is_replicate():
            yield tensor.device_mesh.get_group(axis)


def _groups_of_module(module: Any) -> Iterator[Any]:
    if torch_internals.is_fsdp1_wrapper(module) and module.sharding_strategy.name != "NO_SHARD":
        yield module.process_group
    for parameter in (*torch_internals.fsdp2_parameters(module), *torch_internals.own_parameters(module).values()):
        if deepspeed_internals.is_partitioned(parameter):
            yield deepspeed_internals.process_group(parameter)
        elif hasattr(parameter, "placements"):
            yield from _groups_of_dtensor(parameter)


class ShardingRanks:
    """Stands for the ranks among which FSDP, ZeRO-3 or tensor parallelism has split a model's weights."""

    def __init__(self, model: nn.Module, device: torch.device) -> None:
        self.device = device
        self.groups: list[Any] = []
        if not (dist.is_available() and dist.is_initialized()):
            return
        groups = dict.fromkeys(group for module in model.modules() for group in _groups_of_module(module))
        self.groups = [group for group in groups if dist.get_world_size(group) > 1]

    def with_those_of_deepspeed(self, wrappers: list[nn.Module]) -> "ShardingRanks":
        """Adds the ranks of a DeepSpeed engine. At ZeRO stage 2, they must find their gradients in the same order."""
        engines = [wrapper for wrapper in wrappers if type(wrapper).__module__.startswith("deepspeed.")]
        more: list[Any] = [engine.data_parallel_group for engine in engines]
        larger = copy.copy(self)
        larger.groups = self.groups or [group for group in more if dist.get_world_size(group) > 1]
        return larger

    def first(self, value: Value | None) -> Value | None:
        """Returns on every rank the first value that is not None."""
        for group in self.groups:
            values: list[Value | None] = [None] * dist.get_world_size(group)
            dist.all_gather_object(values, value, group)
            value = next((each for each in values if each is not None), None)
        return value

    def largest(self, value: int) -> int:
        """Returns the largest value that any of the ranks passes. All of them must call this together."""
        if not self.groups:
            return value
        shared = upload([int(value)], self.device)
        for group in self.groups:
            dist.all_reduce(shared, dist.ReduceOp.MAX, group)
        return int(shared)

    def smallest(self, value: int) -> int:
        return -self.largest(-value)

    def any(self, holds: bool) -> bool:
        return bool(self.largest(int(holds)))

    def all(self, holds: bool) -> bool:
        return not self.any(not holds)

    def any_reason(self, reason: str | None) -> str | None:
        """Returns a reason on every rank if any rank has one."""
        if self.any(reason is not None):
            return reason or "a trial failed on another rank"
        return None
