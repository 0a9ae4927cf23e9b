"""These are the rows that the mixers see if a layer runs in pieces, or if a pass has a loan."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compat import torch_internals
from ..passes import recomputation
from ..passes.copies import copies
from ..passes.flat.exchange import Exchange
from ..passes.flat.gathering import Index
from ..passes.flat.row import FlatRow
from ..passes.flat.segments import Reach
from ..plan.layout import Layout
from ..plan.tree import Tree
from . import cuts, routes
from .between_pieces import Handover
from .loans import Loan


class CutRow:
    """Holds a flat layout's pieces, with the routes and plans that all layers share."""

    def __init__(
        self,
        layout: Layout,
        allow_varlen: bool,
        image_blocks: list[slice] | None,
        loan: Loan | None,
        exchange: Exchange,
        count: int,
    ) -> None:
        assert layout.tree is not None
        self.tree = layout.tree
        self.allow_varlen = allow_varlen
        self.loan = loan
        self.exchange = exchange
        self.pieces = cuts.whole_or_cut(layout.tokens_run, image_blocks, count)
        self.plans: list[dict[Any, Any]] = [{} for _ in self.pieces]
        self._layout = layout
        self._image_blocks = image_blocks
        self._routes: dict[Reach, list[routes.Route]] = {}

    def routes(self, reach: Reach) -> list[routes.Route]:
        if reach not in self._routes:
            borrowed = self._layout.borrowed
            in_the_tree = [slice(borrowed + piece.start, borrowed + piece.stop) for piece in self.pieces]
            self._routes[reach] = routes.routes(self.tree, in_the_tree, reach, self._places_on_the_path(reach))
        return self._routes[reach]

    def _places_on_the_path(self, reach: Reach) -> np.ndarray:
        if self.loan is None or self.loan.path is None:
            return np.zeros(0, np.int64)
        assert self._layout.rows_in_the_tree is not None
        return self.tree.node[self._layout.rows_in_the_tree[self.loan.path.row], self.loan.columns_on_the_path(reach)]

    def image_blocks_in(self, piece: slice) -> list[slice] | None:
        if self._image_blocks is None:
            return None
        blocks = [block for block in self._image_blocks if piece.start <= block.start < piece.stop]
        return [slice(block.start - piece.start, block.stop - piece.start) for block in blocks]

    def as_a_whole(self) -> FlatRow:
        """Returns what the layers see of a row that has one piece."""
        if self.loan is None:
            return FlatRow(self.tree, self.allow_varlen, self._image_blocks, self.exchange)
        return PieceOfRow(self, 0, handover=None)


class PieceOfRow(FlatRow):
    """Stands for one piece. A row that has several needs a `handover`, which serves one call of a layer."""

    exchanges_tokens = True

    def __init__(self, row: CutRow, number: int, handover: Handover | None) -> None:
        piece = row.pieces[number]
        super().__init__(row.tree, row.allow_varlen, row.image_blocks_in(piece), row.exchange)
        self.length = piece.stop - piece.start
        self.plans = row.plans[number]
        self.kept_per_token = 0  # the numbers that it hands on for each token of one long row
        self._row = row
        self._number = number
        self._handover = handover

    def _route(self, reach: Reach) -> routes.Route:
        return self._row.routes(reach)[self._number]

    def _planned(self, name: str, reach: Reach, device: torch.device, make: Callable[[], Index]) -> Index:
        key = (name, reach, device)
        if key not in self.plans:
            self.plans[key] = make()
        index: Index = self.plans[key]
        return index

    def tree_for(self, reach: Reach) -> Tree:
        return self._route(reach).tree

    def receive(self, reach: Reach, anchors: Sequence[Tensor]) -> list[Tensor]:
        route = self._route(reach)
        call = recomputation.mixer_calls().count
        loan = self._row.loan
        parts = []
        with torch_internals.without_dispatch_modes():  # A recomputed piece finds them by other operators.
            if loan is not None and len(route.borrowed):
                loan.check_that_it_lasts()
                device = anchors[0].device
                find = functools.partial(loan.index_of, reach, route.borrowed, device)
                parts.append(loan.borrow(call, self._planned("borrowed", reach, device, find), anchors))
            for piece, entries in route.sources:
                assert self._handover is not None
                part = self._handover.get((piece, call))
                if isinstance(entries, np.ndarray):
                    part = copies(part, torch.from_numpy(entries))
                elif entries != slice(0, len(part)):
                    part = part[entries]
                parts.append(part)
        return parts

    def hand_on(self, reach: Reach, select: Callable[[], Tensor], result: Tensor) -> Tensor:
        route = self._route(reach)
        calls = recomputation.mixer_calls()
        call = calls.count
        calls.count += 1
        is_recomputed = self._handover is not None and not self._handover.is_in_forward
        if is_recomputed or not len(route.tree.needed_later):
            return result

        with torch_internals.without_dispatch_modes():
            states = select()
            if self._handover is not None:
                self._handover.put((self._number, call), states)
            if self._row.loan is None or not len(route.path_entries):
                return result
            find = functools.partial(Index.of, [route.path_entries], states.device)
            on_the_path = self._planned("path", reach, states.device, find).take(states)
            return self._row.loan.hand_on(call, reach, route.path, on_the_path, result)

    def behind_earlier_tokens(self, states: Tensor, reach: Reach) -> Tensor:
        if not reach.window and not reach.chunk:
            self.kept_per_token += states.shape[1:].numel()
        earlier = self.receive(reach, [states])

        def select() -> Tensor:
            find = functools.partial(Index.of, [self.tree_for(reach).needed_later], states.device)
            return self._planned("needed later", reach, states.device, find).take(states)

        own = self.hand_on(reach, select, states)
        return torch.cat([*earlier, own]) if earlier else own
