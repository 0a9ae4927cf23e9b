"""This module finds cheap places at which to cut sorted rows into runs."""

import itertools

import numpy as np

from .costs import SortedRows

# The search for the cheapest cut looks at this many places in each run, which keeps its time linear in the rows.
_CANDIDATE_CUTS = 64


class Cutter:
    """Cuts rows into runs of at most `max_tokens`. A row or a bundle that is longer forms a run of its own.

    A cut is an index into `places`, and every list of cuts runs from 0 to `len(places)`.
    """

    def __init__(self, rows: SortedRows, places: np.ndarray, max_tokens: float) -> None:
        self.rows = rows
        self.places = places
        self.max_tokens = max_tokens
        self.lengths = rows.lengths[places]
        self.links = np.append(rows.links(places), 0)
        self.distinct_up_to_each = np.cumsum(rows.new_tokens(places))
        self.ends_a_bundle = rows.ends_a_bundle(places)
        self._possible_cuts = 1 + np.flatnonzero(self.ends_a_bundle)

    def farthest_cut(self, start: int) -> int:
        """No run from `start` that fits goes beyond this cut."""
        if self.lengths[start] > self.max_tokens:  # Its copies add no distinct token, so a search would cover them all.
            return start + 1
        return self.cut_after(start, int(self.max_tokens))

    def cut_after(self, start: int, tokens: int) -> int:
        """Returns the end of the rows that add no more than this many distinct tokens to the row at `start`."""
        return int(self.distinct_up_to_each.searchsorted(self.distinct_up_to_each[start] + tokens, "right"))

    def judge(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Takes the runs from `start` up to each row before `stop`. Returns their costs in tokens, and which fit."""
        tokens = self.rows.tokens_up_to_each(self.places[start:stop])
        return tokens, tokens <= self.max_tokens

    def _costs_of_runs_from(self, start: int) -> np.ndarray:
        """Goes from the shortest run to the longest that is allowed. One that is not allowed costs infinity."""
        first_cut = int(self._possible_cuts[self._possible_cuts.searchsorted(start, "right")])
        stop = max(self.farthest_cut(start), first_cut)
        costs, fits = self.judge(start, stop)
        is_allowed = fits & self.ends_a_bundle[start:stop]
        is_allowed[first_cut - start - 1] = True
        return np.where(is_allowed, costs, np.inf)[: len(costs) - is_allowed[::-1].argmax()]

    def greedy_cuts(self) -> list[int]:
        """Makes each run as long as it may be, which gives the fewest runs."""
        cuts = [0]
        while cuts[-1] < len(self.places):
            cuts.append(cuts[-1] + len(self._costs_of_runs_from(cuts[-1])))
        return cuts

    def _candidate_cuts(self) -> np.ndarray:
        """Returns the greedy cuts, and between them the cuts that repeat the fewest tokens."""
        greedy = self.greedy_cuts()
        repeated_by_a_cut = np.append(0, np.where(self.ends_a_bundle, self.links, np.inf))
        candidates = set(greedy)
        for start, stop in itertools.pairwise(greedy):
            block = -(-(stop - start) // _CANDIDATE_CUTS)
            for first in range(start, stop, block):
                candidates.add(first + int(repeated_by_a_cut[first : first + block].argmin()))
        return np.array([cut for cut in sorted(candidates) if repeated_by_a_cut[cut] < np.inf])

    def cheapest_runs(self, cost_of_a_run: float) -> tuple[list[np.ndarray], float]:
        """Returns the runs that cost least together, and that cost. Each run counts as `cost_of_a_run` tokens more.

        It works backwards, and finds for each candidate the cheapest way to run all the rows that follow it.
        """
        candidates = self._candidate_cuts()
        cost_of_the_rest = np.zeros(len(candidates))
        best_next = np.zeros(len(candidates), np.int64)

        for index in reversed(range(len(candidates) - 1)):
            start = candidates[index]
            costs = self._costs_of_runs_from(start)
            reachable = slice(index + 1, candidates.searchsorted(start + len(costs), "right"))
            totals = costs[candidates[reachable] - start - 1] + cost_of_the_rest[reachable]
            if not len(totals):  # No candidate is within reach.
                cost_of_the_rest[index] = np.inf
                continue
            best_next[index] = index + 1 + totals.argmin()
            cost_of_the_rest[index] = totals.min() + cost_of_a_run

        chosen = [0]
        while chosen[-1] < len(candidates) - 1:
            chosen.append(int(best_next[chosen[-1]]))
        return np.split(self.places, candidates[chosen[1:-1]]), float(cost_of_the_rest[0])
