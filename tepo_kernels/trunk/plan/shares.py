"""This module cuts one rank's share of a step into micro-batches, each with a pass with a graph and one without."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from . import microbatches, visits
from .borrowing import Borrowing, Keeping, borrowings
from .costs import SortedRows

# A larger budget, such as sys.maxsize, would overflow when tokens are added to it.
_MORE_THAN_ANY_STEP = 1 << 40

_NO_ROWS = np.zeros(0, np.int64)


@dataclasses.dataclass(frozen=True)
class MaxTokens:
    """Each pass of a micro-batch runs at most this many tokens, unless one row is longer."""

    tokens: float


@dataclasses.dataclass(frozen=True)
class LikeRows:
    """There are no more micro-batches than with this many rows in each, and none runs more than the largest would."""

    rows: int


@dataclasses.dataclass(frozen=True)
class Itinerary:
    """Says what each of a rank's micro-batches borrows, by the micro-batch's number. Most plans borrow nothing."""

    with_a_graph: dict[int, Borrowing] = dataclasses.field(default_factory=dict)
    without_a_graph: dict[int, Borrowing] = dataclasses.field(default_factory=dict)

    def backwards(self, count: int) -> "Itinerary":
        """Serves the same `count` micro-batches in the opposite order, if none of them has a graph."""
        return Itinerary({}, {count - 1 - number: each for number, each in reversed(self.with_a_graph.items())})


class Schedule(NamedTuple):
    """Holds one rank's micro-batches as places, and the tokens that they will run."""

    microbatches: list[np.ndarray]
    itinerary: Itinerary
    tokens_with_a_graph: int
    tokens_without: int


class Share:
    """Holds the runs of each pass of one rank, until the ranks have agreed on the number of micro-batches."""

    def __init__(
        self,
        rows: SortedRows,
        with_a_graph: np.ndarray,
        without_a_graph: np.ndarray,
        size: MaxTokens | LikeRows,
        keeping: Keeping | None,
    ) -> None:
        self._rows = rows
        self._with_a_graph = with_a_graph
        self._keeping = keeping
        self._max_count = None
        if isinstance(size, MaxTokens):
            self._max_tokens = min(size.tokens, _MORE_THAN_ANY_STEP)
        else:
            share = np.union1d(with_a_graph, without_a_graph)
            self._max_count = max(math.ceil(len(share) / size.rows), 1)
            self._max_tokens = microbatches.even_budget(rows, share, self._max_count)

        self._borrows = False
        self._graph_runs = self._cut(with_a_graph)
        self._other_runs = self._cut(without_a_graph)
        self.least_count = max(len(self._graph_runs), len(self._other_runs), 1)

    def _cut(self, places: np.ndarray) -> list[np.ndarray]:
        runs = microbatches.cut(self._rows, places, self._max_tokens, self._max_count)
        cheaper = self._keeping and microbatches.cut_for_borrowing(self._rows, runs, self._max_tokens, self._keeping)
        if not cheaper or len(cheaper) > (self._max_count or math.inf):
            return runs
        self._borrows = True
        return cheaper

    def schedule(self, count: int) -> Schedule:
        """Returns `count` micro-batches. Some are empty if there are too few rows."""
        must_split = count > self.least_count
        if self._borrows or (self._keeping and must_split):
            return self._in_order(count)

        pairs = itertools.zip_longest(self._graph_runs, self._other_runs, fillvalue=_NO_ROWS)
        parts = microbatches.split_to_count(self._rows, [np.union1d(*pair) for pair in pairs], count)
        graph_runs = [part[np.isin(part, self._with_a_graph)] for part in parts] if self._other_runs else parts
        other_runs = list(map(np.setdiff1d, parts, graph_runs)) if self._other_runs else []
        tokens = (sum(map(self._rows.tokens, runs)) for runs in (graph_runs, other_runs))
        return Schedule(parts + [_NO_ROWS] * (count - len(parts)), Itinerary(), *tokens)

    def _in_order(self, count: int) -> Schedule:
        """The runs with a graph start at the first micro-batch. The others end at the last, in the opposite order."""
        graph_runs = microbatches.split_to_count(self._rows, self._graph_runs, count)
        other_runs = microbatches.split_to_count(self._rows, self._other_runs, count - len(graph_runs))
        filled = min(count, len(graph_runs) + len(other_runs))
        graph_run_of = dict(enumerate(graph_runs))
        other_run_of = {filled - 1 - index: run for index, run in enumerate(other_runs)}
        parts = [np.union1d(graph_run_of.get(at, _NO_ROWS), other_run_of.get(at, _NO_ROWS)) for at in range(count)]

        training, tokens_with_a_graph = self._borrowings(graph_run_of, parts)
        scoring, tokens_without = self._borrowings(other_run_of, parts)
        tokens_without += sum(visit.grows_to - visit.stays for visit in visits.with_a_graph(list(training.values())))
        itinerary = Itinerary(training, dict(reversed(scoring.items())))
        return Schedule(parts, itinerary, tokens_with_a_graph, tokens_without)

    def _borrowings(self, run_of: dict[int, np.ndarray], parts: list[np.ndarray]) -> tuple[dict[int, Borrowing], int]:
        """Returns what the runs of one pass borrow, and the tokens that they run."""
        runs = list(run_of.values())
        if len(runs) < 2 or (np.diff(np.concatenate(runs)) < 0).any():  # Small runs have been merged out of order.
            return {}, sum(map(self._rows.tokens, runs))
        found = borrowings(self._rows, runs, [parts[number] for number in run_of], self._max_tokens)
        tokens = sum(each.own_tokens for each in found)
        return dict(zip(run_of, found, strict=True)) if any(each.length for each in found) else {}, tokens
