"""This module carries keys, values and states from the pieces of a layer to its later pieces.

They stay alive until the layer's backward pass is over, so that a piece can be recomputed without those before it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .sums import SummedInFp32


class SavingHooks(NamedTuple):
    pack: Callable[..., Any]
    unpack: Callable[..., Any]


class _Saved:
    """Holds one tensor as a checkpoint holds its input. If checkpoints are offloaded, so is this."""

    def __init__(self, tensor: Tensor, hooks: SavingHooks | None) -> None:
        self._requires_grad = tensor.requires_grad
        self._unpack = None if hooks is None else hooks.unpack
        self._stored: Any = tensor.detach() if hooks is None else hooks.pack(tensor.detach())

    def value(self) -> Tensor:
        if self._unpack is not None:  # Many pieces read it, and one copy to the device serves them all.
            self._stored = self._unpack(self._stored)
            self._unpack = None
        value: Tensor = self._stored.detach()
        return value.requires_grad_(self._requires_grad)


class Handover:
    """Holds what the pieces of one call of a layer hand on. A key is a piece, and a mixer's call in that piece."""

    def __init__(self, hooks: SavingHooks | None) -> None:
        self.is_in_forward = True
        self._hooks = hooks
        self._with_graph: dict[tuple[int, int], SummedInFp32] = {}
        self._saved: dict[tuple[int, int], _Saved] = {}

    def put(self, key: tuple[int, int], tensor: Tensor) -> None:
        tensor = tensor.clone(memory_format=torch.contiguous_format)  # A view might keep the queries alive too.
        self._with_graph[key] = SummedInFp32(tensor)
        self._saved[key] = _Saved(tensor, self._hooks)

    def get(self, key: tuple[int, int]) -> Tensor:
        return self._with_graph[key].use() if self.is_in_forward else self._saved[key].value()

    def end_forward(self) -> None:
        """The graph keeps this object, which must therefore let go of the graph."""
        self.is_in_forward = False
        self._with_graph.clear()
