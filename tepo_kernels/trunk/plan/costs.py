"""This module counts the tokens that a forward pass over some rows would run, and finds cheap places to cut them."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from . import tree
from .layout import WORTH_SHARING
from .mode import Mode

# In the shared mode, the modules that mix tokens see padded rows. Those may hold this many times a pass's budget.
MAX_PADDED_RATIO = 4

# The search for the cheapest cut looks at this many places in each run, which keeps its time linear in the rows.
_CANDIDATE_CUTS = 64


class SortedRows:
    """Holds rows in an order in which those that run well together are neighbours.

    If the mode shares prefixes, neighbours have a common prefix. Otherwise they have similar lengths. A row's *place*
    is its index in that order. Every array of places here is sorted, and a *run* is a slice of such an array.
    """

    def __init__(self, rows: Sequence[Sequence[int] | np.ndarray], mode: Mode) -> None:
        if mode.shares_prefixes:
            order, shared = tree.sort([np.asarray(row, np.int64) for row in rows])
        else:
            order = sorted(range(len(rows)), key=lambda row: -len(rows[row]))
            shared = [0] * len(rows)

        self.mode = mode
        self._row_at = np.array(order, np.int64)
        self._place_of = np.argsort(self._row_at)
        self.lengths = np.array([len(rows[row]) for row in order], np.int64)
        self._shared_with_previous = np.array([*shared, 0])

    def places(self, rows: Iterable[int]) -> np.ndarray:
        return np.sort(self._place_of[list(rows)])

    def rows(self, places: np.ndarray) -> list[int]:
        return list(self._row_at[places].tolist())

    def links(self, places: np.ndarray) -> np.ndarray:
        """Returns how many tokens each row shares with the next one of `places`.

        That is the least that any two neighbours between them share.
        """
        return np.minimum.reduceat(self._shared_with_previous[: places[-1] + 2], places + 1)[:-1]

    def common_prefix_length(self, places: np.ndarray) -> int:
        """Returns how many tokens all these rows share. A single row shares none."""
        return int(self.links(places).min()) if len(places) > 1 else 0

    def distinct_tokens(self, places: np.ndarray) -> int:
        """Returns how many tokens these rows have, not counting padding or the repeats of a shared prefix."""
        if not len(places):
            return 0
        return int(self.lengths[places].sum() - self.links(places).sum())

    def tokens(self, places: np.ndarray) -> int:
        """Returns how many tokens one forward pass over these rows would run."""
        return int(self.tokens_up_to_each(places)[-1]) if len(places) else 0

    def tokens_up_to_each(self, places: np.ndarray) -> np.ndarray:
        """Returns `tokens` of the first row, of the first two rows, and so on."""
        return self._running_tokens(self.lengths[places], self.links(places))

    def tokens_from_each(self, places: np.ndarray) -> np.ndarray:
        """Returns `tokens` of all the rows, of all but the first, and so on."""
        return self._running_tokens(self.lengths[places][::-1], self.links(places)[::-1])[::-1]

    def _running_tokens(self, lengths: np.ndarray, links: np.ndarray) -> np.ndarray:
        distinct = np.cumsum(lengths - np.append(0, links))
        if self.mode is Mode.FLAT:
            return distinct
        width = np.maximum.accumulate(lengths)
        if self.mode is not Mode.SHARED:
            return np.arange(1, len(lengths) + 1) * width

        # A row that is a prefix of its neighbour does not run as a row of its own.
        adds_a_row = links < np.minimum(lengths[:-1], lengths[1:])
        padded = np.cumsum(np.append(True, adds_a_row)) * width

        # Rows that have little in common run padded, so this is an upper bound.
        shared = np.minimum((distinct / WORTH_SHARING).astype(np.int64), padded)
        return np.maximum(shared, padded // MAX_PADDED_RATIO)

    def fewest_runs(self, places: np.ndarray, max_tokens: float) -> int:
        """Returns the least number of runs into which the rows can be cut."""
        return len(_Cutter(self, places, max_tokens).greedy_cuts()) - 1 if len(places) else 0

    def cheapest_runs(self, places: np.ndarray, max_tokens: float, cost_of_a_run: float) -> list[np.ndarray]:
        """Cuts the rows into runs of at most `max_tokens`, except that a longer row forms a run of its own.

        It minimises the tokens of all runs together, where each run counts as `cost_of_a_run` tokens more.
        """
        if not len(places):
            return []
        return np.split(places, _Cutter(self, places, max_tokens).cheapest_cuts(cost_of_a_run)[1:-1])

    def new_tokens(self, places: np.ndarray) -> np.ndarray:
        """Returns how many distinct tokens each row adds to the rows before it."""
        return self.lengths[places] - np.append(0, self.links(places))


class _Cutter:
    """Searches for cuts. A cut is an index into `places`, and every list of cuts runs from 0 to `len(places)`."""

    def __init__(self, rows: SortedRows, places: np.ndarray, max_tokens: float) -> None:
        self.rows = rows
        self.places = places
        self.max_tokens = max_tokens
        self.lengths = rows.lengths[places]
        self.distinct_up_to_each = np.cumsum(rows.new_tokens(places))

    def tokens_of_runs_from(self, start: int) -> np.ndarray:
        """Returns the tokens of each run that begins at `start` and fits, from the shortest to the longest."""
        alone = self.lengths[start : start + 1]
        if alone[0] > self.max_tokens:  # Its copies add no distinct token, so the search below would cover them all.
            return alone
        distinct_limit = self.distinct_up_to_each[start] + int(self.max_tokens)
        stop = self.distinct_up_to_each.searchsorted(distinct_limit, "right")
        tokens = self.rows.tokens_up_to_each(self.places[start:stop])
        fitting = int(tokens.searchsorted(int(self.max_tokens), "right"))
        return tokens[: max(fitting, 1)]

    def greedy_cuts(self) -> list[int]:
        """Makes each run as long as it may be, which gives the fewest runs."""
        cuts = [0]
        while cuts[-1] < len(self.places):
            cuts.append(cuts[-1] + len(self.tokens_of_runs_from(cuts[-1])))
        return cuts

    def candidate_cuts(self) -> np.ndarray:
        """Returns the greedy cuts, and between them the cuts that repeat the fewest tokens."""
        greedy = self.greedy_cuts()
        repeated_by_a_cut = np.append(0, self.rows.links(self.places))
        candidates = set(greedy)
        for start, stop in itertools.pairwise(greedy):
            block = -(-(stop - start) // _CANDIDATE_CUTS)
            for first in range(start, stop, block):
                candidates.add(first + int(repeated_by_a_cut[first : first + block].argmin()))
        return np.array(sorted(candidates))

    def cheapest_cuts(self, cost_of_a_run: float) -> list[int]:
        """Works backwards, and finds for each candidate the cheapest way to run all the rows that follow it."""
        candidates = self.candidate_cuts()
        cost_of_the_rest = np.zeros(len(candidates))
        best_next = np.zeros(len(candidates), np.int64)

        for index in reversed(range(len(candidates) - 1)):
            start = candidates[index]
            tokens = self.tokens_of_runs_from(start)
            reachable = slice(index + 1, candidates.searchsorted(start + len(tokens), "right"))
            totals = tokens[candidates[reachable] - start - 1] + cost_of_the_rest[reachable]
            best_next[index] = index + 1 + totals.argmin()
            cost_of_the_rest[index] = totals.min() + cost_of_a_run

        chosen = [0]
        while chosen[-1] < len(candidates) - 1:
            chosen.append(int(best_next[chosen[-1]]))
        return list(candidates[chosen].tolist())
