"""A loan is one pass's dealings with a kept prefix.

The pass may borrow the prefix's first tokens. It may also run further tokens of that path, and then either keeps them
or takes over the gradients that their borrowers left. All this happens inside the mixers, in an ordinary forward and
backward pass, so DDP, FSDP and ZeRO see nothing new.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..passes.flat.gathering import Index
from ..passes.flat.segments import Reach
from .kept import Debt, KeptPrefix


class Path(NamedTuple):
    """Names the columns of one row, without its padding, that a pass keeps or whose gradients it takes over."""

    row: int
    start: int
    stop: int


class _Borrow(torch.autograd.Function):
    """Returns kept values, and adds their gradient to the kept sum.

    The anchors are what the mixer makes such values from. They need a gradient exactly if the kept values do.
    """

    @staticmethod
    def forward(ctx: Any, loan: "Loan", call: int, index: Index, *anchors: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        ctx.arguments = loan, call, index
        ctx.anchor_count = len(anchors)
        ctx.has_run = False
        return index.take(loan.kept.values(call)).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[None, ...]:
        loan, call, index = ctx.arguments
        loan.check_that_it_lasts()
        if ctx.has_run or torch.is_grad_enabled():
            raise RuntimeError("A part takes one backward pass, without create_graph. Add up its losses first.")
        ctx.has_run = True
        if grad is not None:
            loan.kept.add_gradient(call, index.rows, grad)
        return (None,) * (3 + ctx.anchor_count)


class _TakeOver(torch.autograd.Function):
    """Passes `result` through. When that gets its gradient, `states` get those that their borrowers left."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, states: Tensor, debt: Debt, call: int, entries: slice) -> Tensor:
        ctx.arguments = debt, call, entries
        return result.view_as(result)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        debt, call, entries = ctx.arguments
        return grad, debt.take(call, entries), None, None, None


class Loan:
    """This base class only borrows.

    Args:
        kept: The prefix.
        borrowed: How many of its tokens each row borrows.
        lasts: Says whether the prefix is still as this pass found it.
    """

    path: Path | None = None

    def __init__(self, kept: KeptPrefix, borrowed: Mapping[int, int], lasts: Callable[[], bool]) -> None:
        self.kept = kept
        self.borrowed = borrowed
        self.lasts = lasts

    def check_that_it_lasts(self) -> None:
        if not self.lasts():
            raise RuntimeError(
                "This part's prefix is no longer kept. Run each part's backward pass before you take the next part."
            )

    def index_of(self, reach: Reach, columns: np.ndarray, device: torch.device) -> Index:
        """Finds these columns among those that mixers of this reach have kept."""
        kept_columns = self.kept.columns[_causal(reach)]
        entries = kept_columns.searchsorted(columns)
        assert np.array_equal(kept_columns.take(entries, mode="clip"), columns), "A fork was not foreseen."
        return Index.of([entries], device)

    def borrow(self, call: int, index: Index, anchors: Sequence[Tensor]) -> Tensor:
        return _Borrow.apply(self, call, index, *anchors)

    def columns_on_the_path(self, reach: Reach) -> np.ndarray:
        """Returns the columns whose states `hand_on` needs from a mixer of this reach."""
        return np.zeros(0, np.int64)

    def hand_on(self, call: int, reach: Reach, entries: slice, states: Tensor, result: Tensor) -> Tensor:
        """Takes the states of some of those columns. The mixer must go on with the `result` that this returns."""
        raise NotImplementedError

    def refuse(self, reason: str) -> None:
        """Hears that the pass is not flat, and so will run without this loan."""


class KeepingLoan(Loan):
    """Also keeps the path, in a pass without a graph. `forks` are the columns at which later passes branch off it."""

    path: Path

    def __init__(self, loan: Loan, path: Path, ids: np.ndarray, forks: Collection[int]) -> None:
        super().__init__(loan.kept, loan.borrowed, loan.lasts)
        self.path = path
        self._ids = ids[path.start : path.stop]
        self._forks = [*(fork for fork in forks if fork < path.stop), path.stop]
        self._columns: dict[Reach, np.ndarray] = {}
        self._states: dict[int, tuple[Reach, Tensor]] = {}

    def columns_on_the_path(self, reach: Reach) -> np.ndarray:
        is_seen = np.zeros(self.path.stop, bool)
        for fork in self._forks:
            is_seen[reach.first_key(fork) : fork] = True
        columns = self.path.start + np.flatnonzero(is_seen[self.path.start :])
        self._columns[_causal(reach)] = columns
        return columns

    def hand_on(self, call: int, reach: Reach, entries: slice, states: Tensor, result: Tensor) -> Tensor:
        # A view might keep the queries alive too.
        self._states[call] = _causal(reach), states.clone(memory_format=torch.contiguous_format)
        return result

    def refuse(self, reason: str) -> None:
        self._ids = self._ids[:0]
        self._columns.clear()
        self._states.clear()

    def commit(self) -> None:
        """Puts the path in the place of whatever is kept from its start on. The pass must have ended well."""
        self.kept.shorten(self.path.start)
        self.kept.extend(self._ids, self._columns, self._states)


class RepayingLoan(Loan):
    """Also takes over a debt, whose tokens are in this row."""

    def __init__(self, loan: Loan, row: int, debt: Debt) -> None:
        super().__init__(loan.kept, loan.borrowed, loan.lasts)
        self.path = Path(row, debt.start, debt.stop)
        self._debt = debt

    def columns_on_the_path(self, reach: Reach) -> np.ndarray:
        return self._debt.columns.get(_causal(reach), np.zeros(0, np.int64))

    def hand_on(self, call: int, reach: Reach, entries: slice, states: Tensor, result: Tensor) -> Tensor:
        return _TakeOver.apply(result, states, self._debt, call, entries) if states.requires_grad else result

    def refuse(self, reason: str) -> None:
        raise RuntimeError(
            f"Earlier parts have borrowed a prefix whose gradient this part cannot take over, since {reason}. "
            "Zero the gradients, and run the step again."
        )


def _causal(reach: Reach) -> Reach:
    """One layer looks both ways within an image in some passes, and has no image in others."""
    return reach._replace(images_both_ways=False)
