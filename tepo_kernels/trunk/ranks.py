"""A sharded model gathers its weights in every forward pass, so its ranks must all make the same passes.

Whatever decides on one more pass, or on one fewer, is therefore agreed among those ranks first. Ranks that each hold a
whole model, as under DDP, need no such agreement.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import nn

from .._compat import deepspeed_internals, torch_internals
from .._op.transfers import upload

Value = TypeVar("Value")


def _is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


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


class Ranks:
    """Stands for the ranks of some process groups, all of which must call each method together."""

    def __init__(self, groups: Iterable[Any], device: torch.device) -> None:
        self.device = device
        self.groups = [group for group in dict.fromkeys(groups) if dist.get_world_size(group) > 1]

    @classmethod
    def of_the_world(cls, device: torch.device) -> "Ranks":
        return cls([dist.group.WORLD] if _is_distributed() else [], device)

    @classmethod
    def that_shard(cls, model: nn.Module, device: torch.device) -> "Ranks":
        """Returns the ranks among which FSDP, ZeRO-3 or tensor parallelism has split a model's weights."""
        modules = model.modules() if _is_distributed() else ()
        return cls(itertools.chain.from_iterable(map(_groups_of_module, modules)), device)

    def with_those_of_deepspeed(self, wrappers: list[nn.Module]) -> "Ranks":
        """Adds the ranks of a DeepSpeed engine. At ZeRO stage 2, they must find their gradients in the same order."""
        engines = [wrapper for wrapper in wrappers if type(wrapper).__module__.startswith("deepspeed.")]
        groups: list[Any] = [engine.data_parallel_group for engine in engines]
        return Ranks(self.groups or groups, self.device)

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
