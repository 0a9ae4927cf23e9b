"""This module counts the tokens that a forward pass over some rows would run."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from . import tree
from .layout import WORTH_SHARING
from .mode import Mode

# In the shared mode, the modules that mix tokens see padded rows. Those may hold this many times a pass's budget.
MAX_PADDED_RATIO = 4


def _with_bundles_united(order: list[int], bundles: Sequence[int]) -> list[int]:
    """Moves each row up to the first row of its bundle."""
    rows_of_bundle: dict[int, list[int]] = {}
    for row in order:
        rows_of_bundle.setdefault(bundles[row], []).append(row)
    return list(itertools.chain(*rows_of_bundle.values()))


class SortedRows:
    """Holds rows in an order in which those that run well together are neighbours.

    If the mode shares prefixes, neighbours have a common prefix. Otherwise they have similar lengths. A row's *place*
    is its index in that order. Every array of places here is sorted, and a *run* is a slice of such an array.

    `borrowable` and `bundles` are the fields of `RowToPlan`. The rows of a bundle are always neighbours, and the counts
    of tokens are then upper bounds.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[int] | np.ndarray],
        mode: Mode,
        borrowable: Sequence[int] | None = None,
        bundles: Sequence[int] | None = None,
    ) -> None:
        arrays = [np.asarray(row, np.int64) for row in rows] if mode.shares_prefixes else []
        lengths = list(map(len, rows))
        if mode.shares_prefixes:
            order, shared = tree.sort(arrays)
        else:
            order = sorted(range(len(rows)), key=lambda row: -lengths[row])
            shared = [0] * len(rows)

        # A row then finds its own trained tokens at the end of what it borrows, so few of those run twice.
        if borrowable is not None:
            order, shared = tree.longest_first(order, shared, lengths)
        if bundles is not None:
            order = _with_bundles_united(order, bundles)
            shared = tree.shared_with_previous(arrays, order) if mode.shares_prefixes else shared

        self.mode = mode
        self._row_at = np.array(order, np.int64)
        self._place_of = np.argsort(self._row_at)
        self.lengths = np.array(lengths, np.int64)[self._row_at]
        self.borrowable = 0 * self.lengths if borrowable is None else np.array(borrowable, np.int64)[self._row_at]
        self._bundles = self._row_at if bundles is None else np.array(bundles, np.int64)[self._row_at]
        self._shared_with_previous = np.array([*shared, 0])

    def places(self, rows: Iterable[int]) -> np.ndarray:
        return np.sort(self._place_of[list(rows)])

    def rows(self, places: np.ndarray) -> list[int]:
        """Returns the rows' indices in ascending order."""
        return sorted(self._row_at[places].tolist())

    def numbers_within(self, places: np.ndarray, microbatch: np.ndarray) -> list[int]:
        """Returns where each of these rows stands among `rows(microbatch)`."""
        return list(np.sort(self._row_at[microbatch]).searchsorted(self._row_at[places]).tolist())

    def links(self, places: np.ndarray) -> np.ndarray:
        """Returns how many tokens each row shares with the next one of `places`.

        That is the least that any two neighbours between them share.
        """
        return np.minimum.reduceat(self._shared_with_previous[: places[-1] + 2], places + 1)[:-1]

    def ends_a_bundle(self, places: np.ndarray) -> np.ndarray:
        """Says for each row whether a run may end with it."""
        bundles = self._bundles[places]
        return np.append(bundles[:-1] != bundles[1:], True)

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

    def new_tokens(self, places: np.ndarray) -> np.ndarray:
        """Returns how many distinct tokens each row adds to the rows before it."""
        return self.lengths[places] - np.append(0, self.links(places))
