"""This module plans which micro-batches borrow a kept prefix, and so do not run it.

The micro-batches are runs of the sorted rows. Each may borrow the prefix that its last row shares with the next run's
first. A token that predicts a trained one is never borrowed, since the head needs its hidden state.
"""

from typing import NamedTuple

import numpy as np

from .costs import SortedRows
from .cutter import Cutter

# Beside this many times as many other tokens, a prefix is too short to be worth keeping.
_TOO_SHORT = 16

# A token costs this much without a graph, if it costs 1 with one.
COST_WITHOUT_A_GRAPH = 1 / 3

# To make room for a kept prefix, a budget may shrink to this share, but not below the tokens that keep a GPU busy.
_SMALLEST_SHARE_OF_A_BUDGET = 1 / 4
_SMALLEST_SHRUNK_BUDGET = 2048


class Keeping(NamedTuple):
    """Allows a plan to keep prefixes."""

    memory_of_a_token: float  # what a kept token takes, if one that runs with a graph takes 1


class BorrowingCutter(Cutter):
    """Counts only the tokens that a run does not borrow."""

    def __init__(
        self, rows: SortedRows, places: np.ndarray, max_tokens: float, keeping: Keeping, cost_of_a_pass: float
    ) -> None:
        super().__init__(rows, places, max_tokens)
        self._keeping = keeping
        self._cost_of_a_pass = cost_of_a_pass
        self._borrowable = rows.borrowable[places]
        self._links_before = np.append(0, self.links)
        self._longest = int(self.lengths.max())

    def farthest_cut(self, start: int) -> int:
        return self.cut_after(start, int(self.max_tokens) + self._longest)

    def judge(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        distinct = self.rows.tokens_up_to_each(self.places[start:stop])
        borrowed = np.minimum(self.links[start:stop], np.minimum.accumulate(self._borrowable[start:stop]))
        borrowed[_is_too_short(borrowed, distinct - borrowed)] = 0
        own = distinct - borrowed

        kept_before = np.minimum.accumulate(self._links_before[start : stop + 1])[1:]
        newly_kept = np.maximum(borrowed - kept_before, 0)
        cost_of_keeping = COST_WITHOUT_A_GRAPH * (newly_kept + self._cost_of_a_pass * (newly_kept > 0))

        smallest = max(_SMALLEST_SHARE_OF_A_BUDGET * self.max_tokens, min(self.max_tokens, _SMALLEST_SHRUNK_BUDGET))
        budget = np.maximum(self.max_tokens - self._keeping.memory_of_a_token * borrowed, smallest)
        return own + cost_of_keeping, own <= budget


def _is_too_short(prefix: np.ndarray | int, others: np.ndarray | int) -> np.ndarray:
    return np.less(_TOO_SHORT * prefix, others)


class Borrowing(NamedTuple):
    """Says what one micro-batch borrows. Rows are numbered within it, and all lengths count tokens that run."""

    borrowed: dict[int, int]  # how many leading tokens each row borrows
    first_row: int  # It holds what the run before this one may have borrowed.
    common: int  # the tokens that its first row shares with the next run
    own_tokens: int  # the tokens that it runs itself

    @property
    def length(self) -> int:
        return max(self.borrowed.values())


def borrowings(
    rows: SortedRows, runs: list[np.ndarray], microbatches: list[np.ndarray], max_tokens: float
) -> list[Borrowing]:
    """Takes runs that are in order and not empty. Each is some of the rows of the micro-batch that goes with it."""
    found = []
    kept = 0
    for index, (run, microbatch) in enumerate(zip(runs, microbatches, strict=True)):
        is_last = index == len(runs) - 1
        links = np.append(rows.links(run), 0) if is_last else rows.links(np.append(run, runs[index + 1][0]))
        on_the_path = np.minimum.accumulate(links[::-1])[::-1]  # what each row shares with the next run
        borrowable = rows.borrowable[run]
        length = int(borrowable[borrowable < on_the_path].min(initial=on_the_path[-1]))

        # A few tokens are not worth a pass of their own, or the loss of the model's own attention.
        distinct = rows.distinct_tokens(run)
        kept = min(kept, int(on_the_path[0]))
        for shorter in (0, min(kept, length)):
            fits = distinct - shorter <= max_tokens or distinct - length > max_tokens
            if fits and _is_too_short(length - shorter, distinct - length):
                length = shorter
                break
        kept = max(kept, length)

        numbers = rows.numbers_within(run, microbatch)
        borrowed = dict(zip(numbers, on_the_path.clip(max=length).tolist(), strict=True))
        found.append(Borrowing(borrowed, numbers[0], int(on_the_path[0]), distinct - length))
    return found
