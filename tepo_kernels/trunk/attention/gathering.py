"""Gathered keys are as many as the tokens of unshared rows, so backward gathers them again and nothing keeps them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..copies import copies


class Index(NamedTuple):
    """Rows to take, in parts. Rows that already lie in order are not copied."""

    rows: Tensor | slice
    sizes: list[int]

    @classmethod
    def of(cls, parts: list[np.ndarray], device: torch.device) -> "Index":
        rows, sizes = np.concatenate(parts), [len(part) for part in parts]
        if (np.diff(rows) == 1).all():
            return cls(slice(int(rows[0]), int(rows[-1]) + 1), sizes)
        return cls(torch.from_numpy(rows).to(device), sizes)

    def take(self, states: Tensor) -> Tensor:
        return states[self.rows] if isinstance(self.rows, slice) else copies(states, self.rows)


Gather = Callable[[Tensor, Index], list[Tensor]]


@contextlib.contextmanager
def gathering() -> Iterator[Gather]:
    """Where autograd would save a part that this gathered, it saves the part's source."""
    origins: dict[int, tuple[Tensor, Tensor, Tensor]] = {}  # by address; a part is held, so that none is reused
    # Hooks do not stack, so those of checkpointing or offloading are called from ours.
    outer_pack, outer_unpack = torch._C._autograd._top_saved_tensors_default_hooks(False) or (
        Tensor.detach,
        lambda x: x,
    )

    def gather(states: Tensor, index: Index) -> list[Tensor]:
        taken = index.take(states)
        parts = list(taken.split(index.sizes)) if len(index.sizes) > 1 else [taken]
        if isinstance(index.rows, Tensor):
            for part, rows in zip(parts, index.rows.split(index.sizes), strict=True):
                origins[part.data_ptr()] = part, states, rows
        return parts

    def pack(tensor: Tensor) -> tuple[Any, ...]:
        if tensor.data_ptr() not in origins:
            return outer_pack(tensor), None
        _, states, rows = origins[tensor.data_ptr()]
        return outer_pack(states), rows, tensor.shape, tensor.stride()

    def unpack(packed: tuple[Any, ...]) -> Tensor:
        saved, rows, *view = packed
        tensor = outer_unpack(saved)
        return tensor if rows is None else tensor.index_select(0, rows).as_strided(*view)

    try:
        with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
            yield gather
    finally:
        origins.clear()  # the graph holds on to `pack`
