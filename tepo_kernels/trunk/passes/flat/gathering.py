"""This module gathers keys for attention without keeping them for backward.

The gathered keys are as many as the tokens of rows that share nothing. So autograd saves the flat row's keys in their
place, and backward gathers them again.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._compat import torch_internals
from ...._op.transfers import upload
from ..copies import copies


class Index(NamedTuple):
    """Names the rows to take from a tensor, in one or more parts. Rows that already lie in order are not copied."""

    rows: Tensor | slice
    sizes: list[int]  # of the parts

    @classmethod
    def of(cls, parts: list[np.ndarray], device: torch.device) -> "Index":
        rows = np.concatenate(parts)
        sizes = [len(part) for part in parts]
        if (np.diff(rows) == 1).all():
            return cls(slice(int(rows[0]), int(rows[-1]) + 1), sizes)
        return cls(upload(rows, device), sizes)

    def take(self, states: Tensor) -> Tensor:
        return states[self.rows] if isinstance(self.rows, slice) else copies(states, self.rows)


class _Origin(NamedTuple):
    part: Tensor  # It is held here so that no other tensor gets its address.
    source: Tensor
    rows: Tensor


def _unchanged(tensor: Tensor) -> Tensor:
    return tensor


@contextlib.contextmanager
def gathering() -> Iterator[Callable[[Tensor, Index], list[Tensor]]]:
    """Yields `gather(states, index)`. Where autograd would save one of its parts, it saves that part's source."""
    origins: dict[int, _Origin] = {}  # by the address of the part

    # Saved-tensor hooks do not nest, so ours call those of checkpointing or offloading.
    outer_pack, outer_unpack = torch_internals.saved_tensor_hooks() or (Tensor.detach, _unchanged)

    def gather(states: Tensor, index: Index) -> list[Tensor]:
        taken = index.take(states)
        parts = list(taken.split(index.sizes)) if len(index.sizes) > 1 else [taken]
        if isinstance(index.rows, Tensor):
            for part, rows in zip(parts, index.rows.split(index.sizes), strict=True):
                origins[part.data_ptr()] = _Origin(part, states, rows)
        return parts

    def pack(tensor: Tensor) -> tuple[Any, ...]:
        origin = origins.get(tensor.data_ptr())
        if origin is None:
            return outer_pack(tensor), None, None, None
        return outer_pack(origin.source), origin.rows, tensor.shape, tensor.stride()

    def unpack(packed: tuple[Any, ...]) -> Tensor:
        saved, rows, shape, stride = packed
        tensor = outer_unpack(saved)
        if rows is None:
            return tensor
        return tensor.index_select(0, rows).as_strided(shape, stride)

    try:
        with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
            yield gather
    finally:
        origins.clear()  # The graph holds on to `pack`, and so to this dict.
