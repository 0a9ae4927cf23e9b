"""A walk takes one rank's micro-batches in turn, and keeps the prefixes that they borrow.

It moves on when a later micro-batch first runs, so a caller may list them all beforehand. A micro-batch that runs out
of turn borrows nothing.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ..batch import Batch
from ..handover.kept import Debt, KeptPrefix
from ..handover.loans import KeepingLoan, Loan, Path, RepayingLoan
from ..model.prepared import PreparedModel
from ..plan import visits
from ..plan.shares import Itinerary
from ..plan.visits import Visit
from .watch import INCOMPLETE, Watch

MicroBatch = TypeVar("MicroBatch")


class _Track:
    """Holds the kept prefix of the passes with a graph, or that of the passes without one."""

    def __init__(self, visit_of: dict[int, Visit]) -> None:
        self.visit_of = visit_of  # by the micro-batch's number
        self._start()

    def _start(self) -> None:
        self.kept = KeptPrefix()
        self.number = -1  # of the micro-batch that ran last
        self._turn = object()
        self._watch: Watch | None = None

    def _arrive(self, number: int) -> None:
        raise NotImplementedError

    def move_to(self, number: int) -> None:
        for later in range(self.number + 1, number + 1):
            if later in self.visit_of:
                self._turn = object()
                self._arrive(later)
            self.number = later

    def _begin_to_watch(self, model: PreparedModel) -> None:
        """Drops whatever another state of the model has kept."""
        self._turn = object()
        self._watch = Watch(model)
        self.kept = KeptPrefix(self._watch.note_a_debt)

    def _loan(self, batch: Batch, borrowed: dict[int, int]) -> Loan:
        """A row borrows less than was planned if the pass that should have kept it did not run."""
        lengths = {row: min(length, len(self.kept)) for row, length in borrowed.items()}
        for row, length in lengths.items():
            assert np.array_equal(batch.ids_without_padding(row)[:length], self.kept.ids[:length]), "The rows moved."
        turn = self._turn
        return Loan(self.kept, lengths, lasts=lambda: self._turn is turn)


class _WithAGraph(_Track):
    def _start(self) -> None:
        super()._start()
        self._debt = Debt()

    @property
    def is_in_debt(self) -> bool:
        return bool(self._debt.gradients) or self.kept.has_gradients

    def _arrive(self, number: int) -> None:
        if self._debt.gradients:
            raise RuntimeError(INCOMPLETE)
        self._debt = self.kept.shorten(self.visit_of[number].stays)
        self._debt.on_payment = self._note_a_payment

    def _note_a_payment(self) -> None:
        if self._watch is not None and not self.is_in_debt:
            self._watch.note_no_debt()

    def serves(self, model: PreparedModel) -> bool:
        """Says whether a pass of the model as it is now may use what is kept."""
        if self._watch is None or not (len(self.kept) or self.is_in_debt):
            self._begin_to_watch(model)
            return True
        if self._watch.finds_no_change(model):
            return True
        if not torch.is_grad_enabled():  # This may be a reference pass, with the adapter off.
            return False
        if self.is_in_debt:
            raise RuntimeError(
                "The model's weights, adapters or modes have changed between two parts of one step. Change them only "
                "after the last part, or zero the gradients and start again."
            )
        self._begin_to_watch(model)
        return True

    def loan_to_keep(self, batch: Batch, rows: Tensor) -> KeepingLoan | None:
        """Returns the loan of a pass that must come first, if these rows borrow more than is kept."""
        visit = self.visit_of[self.number]
        length, row = max(((length, row) for row, length in visit.borrowed.items() if rows[row]), default=(0, 0))
        if length <= len(self.kept):
            return None
        path = Path(row, len(self.kept), length)
        return KeepingLoan(self._loan(batch, {row: length}), path, batch.ids_without_padding(row), visit.forks)

    def loan(self, batch: Batch) -> Loan | None:
        visit = self.visit_of[self.number]
        loan = self._loan(batch, visit.borrowed)
        if self._debt.gradients and torch.is_grad_enabled():
            return RepayingLoan(loan, visit.heir, self._debt)
        return loan if any(loan.borrowed.values()) else None

    def end(self) -> bool:
        """Frees what is kept, and says whether a gradient is lost with it."""
        is_lost = self.is_in_debt
        if is_lost and self._watch is not None:
            self._watch.note_a_lost_debt()
        self.kept.shorten(0)
        self._debt.gradients.clear()
        self._start()
        return is_lost


class _WithoutAGraph(_Track):
    def _start(self) -> None:
        super()._start()
        self._pending: KeepingLoan | None = None  # The micro-batch may run again, so this waits for the next one.
        self._stays = 0

    def _arrive(self, number: int) -> None:
        self.kept.shorten(self._stays)
        if self._pending is not None:
            self._pending.commit()
        self._pending = None
        self._stays = self.visit_of[number].stays

    def loan(self, model: PreparedModel, batch: Batch) -> Loan | None:
        if self._watch is None or not self._watch.finds_no_change(model):
            self._begin_to_watch(model)
        visit = self.visit_of[self.number]
        loan = self._loan(batch, visit.borrowed)
        path = Path(visit.heir, min(visit.stays, len(self.kept)), visit.grows_to)
        self._pending = None
        if path.start >= path.stop:
            return loan if any(loan.borrowed.values()) else None
        self._pending = KeepingLoan(loan, path, batch.ids_without_padding(visit.heir), visit.forks)
        return self._pending

    def end(self) -> None:
        self.kept.shorten(0)
        self._start()


# It runs a pass without a graph that keeps a prefix. Given None, it only joins the other ranks in theirs.
Keep = Callable[[KeepingLoan | None], None]


class Walk:
    """Yields a stop for each of `count` micro-batches. Each pass over that micro-batch must be given its stop."""

    def __init__(self, itinerary: Itinerary, count: int) -> None:
        training, scoring = itinerary.with_a_graph, itinerary.without_a_graph
        self._training = _WithAGraph(dict(zip(training, visits.with_a_graph([*training.values()]), strict=True)))
        self._scoring = _WithoutAGraph(dict(zip(scoring, visits.without_a_graph([*scoring.values()]), strict=True)))
        self._itinerary = itinerary
        self._count = count
        self._walks_of_targets: dict[nn.Module, Walk] = {}
        self._has_lost_a_gradient = False

    def __iter__(self) -> Iterator["Stop | None"]:
        """A single micro-batch needs no stop."""
        try:
            for number in range(self._count):
                yield Stop(self, number) if self._count > 1 else None
        except GeneratorExit:
            if self.end():
                warnings.warn(f"The loop over the parts was left early. {INCOMPLETE}", RuntimeWarning, stacklevel=2)
            raise
        if self.end() or self._has_lost_a_gradient:
            raise RuntimeError(INCOMPLETE)

    def end(self) -> bool:
        """Frees what is kept, and says whether a gradient is lost with it. A later pass starts from nothing."""
        self._walks_of_targets.clear()
        self._scoring.end()
        is_lost = self._training.end()
        self._has_lost_a_gradient |= is_lost
        return is_lost

    def of_a_target(self, model: nn.Module) -> "Walk":
        """Returns the walk on which this model follows the same micro-batches, and keeps its own prefixes."""
        if model not in self._walks_of_targets:
            self._walks_of_targets[model] = Walk(self._itinerary, self._count)
        return self._walks_of_targets[model]

    def loan(self, number: int, model: PreparedModel, batch: Batch, rows: Tensor, keep: Keep) -> Loan | None:
        """Returns the loan for a pass in which these rows can borrow, after exactly one call of `keep`."""
        training, scoring = self._training, self._scoring
        if not torch.is_grad_enabled() and number in scoring.visit_of and number >= scoring.number:
            scoring.move_to(number)
            keep(None)
            return scoring.loan(model, batch) if rows.any() else None

        training.move_to(number)
        if training.number != number or number not in training.visit_of or not training.serves(model):
            keep(None)
            return None
        keep(training.loan_to_keep(batch, rows))
        return training.loan(batch)


class Stop(NamedTuple):
    """Stands for one micro-batch of a walk."""

    walk: Walk
    number: int

    def of_a_target(self, model: nn.Module) -> "Stop":
        return Stop(self.walk.of_a_target(model), self.number)


def with_stops(microbatches: Sequence[MicroBatch], itinerary: Itinerary) -> Iterator[tuple[MicroBatch, Stop | None]]:
    """Starts a walk over these micro-batches."""
    return zip(microbatches, Walk(itinerary, len(microbatches)), strict=True)
