"""Ranks that split a flat row trade their slices of its tokens for slices of its heads, as DeepSpeed-Ulysses does.

A mixer then sees the whole tree for its own heads, so it needs no other change. All slices are equally long, so the
last ones may end in padding. That never reaches a mixer, and its results are zeros.
"""

import math
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor


class Exchange:
    """This base class serves a row that is not split. A convolution's channels count as its heads."""

    size = 1

    def tokens_on_a_rank(self, length: int) -> int:
        return math.ceil(length / self.size)

    def to_heads(self, length: int, *tensors: Tensor) -> list[Tensor]:
        """Takes [own tokens,heads,...] and returns [length,own heads,...]. Some may have grouped heads."""
        return list(tensors)

    def to_tokens(self, states: Tensor) -> Tensor:
        """Undoes `to_heads` for a mixer's output."""
        return states

    def own_heads(self, weight: Tensor) -> Tensor:
        """Takes a weight that has an entry for each head."""
        return weight


def check_that_heads_divide(heads: int, ranks: int) -> None:
    if heads % ranks:
        raise ValueError(
            f"The model has a layer with {heads} heads or channels, which cannot be divided among the {ranks} ranks of "
            "sequence_group. Use a group whose size divides that number."
        )


class _AllToAll(torch.autograd.Function):
    """Sends `parts[r]` to rank r, and returns at that index what rank r has sent."""

    @staticmethod
    def forward(ctx: Any, parts: Tensor, group: Any) -> Tensor:
        ctx.group = group
        received = torch.empty_like(parts, memory_format=torch.contiguous_format)
        dist.all_to_all_single(received, parts.contiguous(), group=group)
        return received

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _AllToAll.apply(grad, ctx.group), None


class ExchangeAmongRanks(Exchange):
    def __init__(self, group: Any) -> None:
        self.group = group
        self.size = dist.get_world_size(group)
        self.rank = dist.get_rank(group)

    def _for_each_rank(self, states: Tensor) -> Tensor:
        """Returns [ranks,tokens,heads of a rank,...]. Grouped heads are repeated until each rank has whole ones."""
        repeats = self.size // math.gcd(states.shape[1], self.size)
        if repeats > 1:
            states = states.repeat_interleave(repeats, 1)
        return states.unflatten(1, (self.size, -1)).transpose(0, 1)

    def to_heads(self, length: int, *tensors: Tensor) -> list[Tensor]:
        """The tensors of one dtype travel together."""
        check_that_heads_divide(max(tensor.shape[1] for tensor in tensors), self.size)
        parts = list(map(self._for_each_rank, tensors))
        results = {}
        for dtype in dict.fromkeys(part.dtype for part in parts):
            indices = [index for index, part in enumerate(parts) if part.dtype == dtype]
            flat_parts = [parts[index].flatten(2) for index in indices]
            received = _AllToAll.apply(torch.cat(flat_parts, 2), self.group).flatten(0, 1)
            if length < len(received):
                received = received[:length]
            for index, columns in zip(indices, received.split([part.shape[2] for part in flat_parts], 1), strict=True):
                results[index] = columns.unflatten(1, parts[index].shape[2:])
        return [results[index] for index in range(len(parts))]

    def to_tokens(self, states: Tensor) -> Tensor:
        padding = -len(states) % self.size
        if padding:
            later_axes = (0, 0) * (states.dim() - 1)
            states = F.pad(states, (*later_axes, 0, padding))
        received = _AllToAll.apply(states.unflatten(0, (self.size, -1)), self.group)
        return received.transpose(0, 1).flatten(1, 2)

    def own_heads(self, weight: Tensor) -> Tensor:
        return weight.unflatten(0, (self.size, -1))[self.rank]
