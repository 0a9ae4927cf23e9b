"""This module carries keys, values and states from the pieces of a layer to its later pieces.

They stay alive until the layer's backward pass is over, so that a piece can be recomputed without those before it.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compat import torch_internals
from ..passes.copies import copies
from ..passes.flat.row import FlatRow
from ..passes.flat.segments import Reach
from ..plan.tree import Tree
from . import routes
from .checkpoints import SavingHooks
from .sums import SummedInFp32


class _Kept:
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
    """Holds what the pieces of one call of a layer hand on. A key is a piece, and a mixer's call within that piece."""

    def __init__(self, hooks: SavingHooks | None) -> None:
        self.is_in_forward = True
        self._hooks = hooks
        self._with_graph: dict[tuple[int, int], SummedInFp32] = {}
        self._kept: dict[tuple[int, int], _Kept] = {}

    def put(self, key: tuple[int, int], tensor: Tensor) -> None:
        tensor = tensor.clone(memory_format=torch.contiguous_format)  # A view might keep the queries alive too.
        self._with_graph[key] = SummedInFp32(tensor)
        self._kept[key] = _Kept(tensor, self._hooks)

    def get(self, key: tuple[int, int]) -> Tensor:
        return self._with_graph[key].use() if self.is_in_forward else self._kept[key].value()

    def end_forward(self) -> None:
        """The graph keeps this object, which must therefore let go of the graph."""
        self.is_in_forward = False
        self._with_graph.clear()


class CutRow:
    """Holds a flat row's pieces, with the routes and plans that all layers share."""

    def __init__(self, whole: FlatRow, pieces: list[slice]) -> None:
        self.whole = whole
        self.pieces = pieces
        self.plans: list[dict[Any, Any]] = [{} for _ in pieces]
        self.routes = functools.cache(functools.partial(routes.routes, whole.tree, pieces))

    def image_blocks_in(self, piece: slice) -> list[slice]:
        blocks = [block for block in self.whole.image_blocks or () if piece.start <= block.start < piece.stop]
        return [slice(block.start - piece.start, block.stop - piece.start) for block in blocks]


class PieceOfRow(FlatRow):
    """Stands for one piece, during one run of a layer on it."""

    def __init__(self, row: CutRow, number: int, handover: Handover) -> None:
        piece = row.pieces[number]
        super().__init__(row.whole.tree, row.whole.allow_varlen, row.image_blocks_in(piece))
        self.length = piece.stop - piece.start
        self.plans = row.plans[number]
        self.kept_per_token = 0  # the numbers that it hands on for each token of one long row
        self._row = row
        self._number = number
        self._handover = handover
        self._mixer_calls = 0

    def tree_for(self, reach: Reach) -> Tree:
        return self._row.routes(reach)[self._number].tree

    def receive(self, reach: Reach) -> list[Tensor]:
        parts = []
        with torch_internals.without_dispatch_modes():  # A recomputed piece finds them by other operators.
            for piece, entries in self._row.routes(reach)[self._number].sources:
                part = self._handover.get((piece, self._mixer_calls))
                if isinstance(entries, np.ndarray):
                    part = copies(part, torch.from_numpy(entries))
                elif entries != slice(0, len(part)):
                    part = part[entries]
                parts.append(part)
        return parts

    def hand_on(self, select: Callable[[], Tensor | None]) -> None:
        if self._handover.is_in_forward:
            with torch_internals.without_dispatch_modes():
                tensor = select()
                if tensor is not None:
                    self._handover.put((self._number, self._mixer_calls), tensor)
        self._mixer_calls += 1

    def behind_earlier_tokens(self, states: Tensor, reach: Reach) -> Tensor:
        if not reach.window and not reach.chunk:
            self.kept_per_token += states.shape[1:].numel()
        return super().behind_earlier_tokens(states, reach)
