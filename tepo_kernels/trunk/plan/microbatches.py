"""This module cuts one rank's rows into micro-batches, and keeps rows with a common prefix together."""

import heapq

import numpy as np

from .borrowing import BorrowingCutter, Keeping
from .costs import SortedRows
from .cutter import Cutter

# One more micro-batch costs as much as running this share of the budget again.
_COST_OF_A_MICROBATCH = 0.25

# If a smaller share of the tokens that run are repeats, it is not worth the search for runs that borrow.
_LEAST_SHARE_OF_REPEATS = 1 / 32

# With this cost for each run, the cheapest cut is one with the fewest runs.
_PROHIBITIVE_COST = 1e12


def even_budget(rows: SortedRows, places: np.ndarray, count: int) -> int:
    """Returns how many tokens the largest of `count` micro-batches would run, if all had equally many rows."""
    return max(map(rows.tokens, np.array_split(places, count)))


def cut(rows: SortedRows, places: np.ndarray, max_tokens: float, max_count: int | None = None) -> list[np.ndarray]:
    """Returns micro-batches that run at most `max_tokens` each. A row that is longer than that runs alone.

    If that would take more than `max_count` micro-batches, the budget grows until it does not.
    """
    if not len(places):
        return []
    least_budget = 0 if max_count is None else rows.distinct_tokens(places) / max_count
    if max_tokens >= least_budget:
        runs, _ = Cutter(rows, places, max_tokens).cheapest_runs(_COST_OF_A_MICROBATCH * max_tokens)
        parts = _merge_small_runs(rows, runs, max_tokens, rows.common_prefix_length(places))
        if max_count is None or len(parts) <= max_count:
            return parts

    assert max_count is not None
    max_tokens = max(max_tokens, least_budget)
    while len(Cutter(rows, places, max_tokens).greedy_cuts()) - 1 > max_count:
        max_tokens = 1.05 * max_tokens + 1
    runs, _ = Cutter(rows, places, max_tokens).cheapest_runs(_PROHIBITIVE_COST)
    return runs


def cut_for_borrowing(
    rows: SortedRows, without: list[np.ndarray], max_tokens: float, keeping: Keeping
) -> list[np.ndarray] | None:
    """Cuts the rows of these micro-batches anew, into runs that borrow. Returns None if that would not be cheaper."""
    if len(without) < 2:
        return None
    places = np.sort(np.concatenate(without))
    tokens = sum(map(rows.tokens, without))
    cost_of_a_run = _COST_OF_A_MICROBATCH * max_tokens
    if tokens - rows.distinct_tokens(places) < _LEAST_SHARE_OF_REPEATS * tokens:
        return None
    runs, cost = BorrowingCutter(rows, places, max_tokens, keeping, cost_of_a_run).cheapest_runs(cost_of_a_run)
    return runs if cost < tokens + cost_of_a_run * len(without) else None


def _merge_small_runs(rows: SortedRows, runs: list[np.ndarray], max_tokens: float, common: int) -> list[np.ndarray]:
    """Takes the runs from the largest to the smallest, and adds each to the first micro-batch that has room for it.

    All the rows share `common` tokens, so a run that joins another does not bring those along.
    """
    runs = sorted(runs, key=rows.tokens, reverse=True)
    if not rows.mode.shares_prefixes:
        return runs  # Rows of different lengths would only add padding to each other.

    too_long = []
    parts: list[np.ndarray] = []
    room = np.full(len(runs), -1.0)
    for run in runs:
        tokens = rows.tokens(run)
        if tokens > max_tokens:
            too_long.append(run)
            continue
        target = int((room >= tokens - common).argmax())
        if parts:
            merged = np.union1d(parts[target], run)
            merged_tokens = rows.tokens(merged)
            if merged_tokens <= max_tokens:
                parts[target] = merged
                room[target] = max_tokens - merged_tokens
                continue
        room[len(parts)] = max_tokens - tokens
        parts.append(run)
    return too_long + parts


def split_to_count(rows: SortedRows, parts: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Splits the largest micro-batches until there are `count`, since all ranks must run equally many.

    The halves take their micro-batch's place. There are fewer only if each is down to a single row or bundle.
    """
    largest_first: list[tuple[float, tuple[int, ...], np.ndarray]] = []

    def add(order: tuple[int, ...], part: np.ndarray) -> None:
        can_be_split = rows.ends_a_bundle(part)[:-1].any()
        heapq.heappush(largest_first, (-rows.tokens(part) if can_be_split else np.inf, order, part))

    if len(parts) >= count:
        return parts
    for index, part in enumerate(parts):
        add((index,), part)
    while 0 < len(largest_first) < count and largest_first[0][0] < np.inf:
        _, order, part = heapq.heappop(largest_first)
        for index, half in enumerate(_split_in_two(rows, part)):
            add((*order, index), half)
    return [part for _, _, part in sorted(largest_first, key=lambda entry: entry[1])]


def _split_in_two(rows: SortedRows, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cuts where the fewest tokens are repeated, and prefers halves of similar size."""
    before = rows.tokens_up_to_each(places)[:-1]
    after = rows.tokens_from_each(places)[1:]
    costs = before + after + _COST_OF_A_MICROBATCH * np.maximum(before, after)
    cut_at = 1 + int(np.where(rows.ends_a_bundle(places)[:-1], costs, np.inf).argmin())
    return places[:cut_at], places[cut_at:]
