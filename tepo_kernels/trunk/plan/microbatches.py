"""This module cuts one rank's rows into micro-batches, and keeps rows with a common prefix together."""

import heapq

import numpy as np

from .costs import SortedRows

# One more micro-batch costs as much as running this share of the budget again.
_COST_OF_A_MICROBATCH = 0.25

# With this cost for each run, the cheapest cut is one with the fewest runs.
_PROHIBITIVE_COST = 1e12


def even_budget(rows: SortedRows, places: np.ndarray, count: int) -> int:
    """Returns how many tokens the largest of `count` micro-batches would run, if all had equally many rows."""
    return max(map(rows.tokens, np.array_split(places, count)))


def cut(rows: SortedRows, places: np.ndarray, max_tokens: float, max_count: int | None = None) -> list[np.ndarray]:
    """Returns micro-batches that run at most `max_tokens` each. A row that is longer than that runs alone.

    If that would take more than `max_count` micro-batches, the budget grows until it does not.
    """
    least_budget = 0 if max_count is None else rows.distinct_tokens(places) / max_count
    if max_tokens >= least_budget:
        runs = rows.cheapest_runs(places, max_tokens, _COST_OF_A_MICROBATCH * max_tokens)
        parts = _merge_small_runs(rows, runs, max_tokens, rows.common_prefix_length(places))
        if max_count is None or len(parts) <= max_count:
            return parts

    assert max_count is not None
    max_tokens = max(max_tokens, least_budget)
    while rows.fewest_runs(places, max_tokens) > max_count:
        max_tokens = 1.05 * max_tokens + 1
    return rows.cheapest_runs(places, max_tokens, _PROHIBITIVE_COST)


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

    Empty micro-batches are added at the end only if every other one is down to a single row.
    """
    parts = list(parts)
    largest_first = [(-rows.tokens(part), index) for index, part in enumerate(parts) if len(part) > 1]
    heapq.heapify(largest_first)

    while len(parts) < count and largest_first:
        _, index = heapq.heappop(largest_first)
        first_half, second_half = _split_in_two(rows, parts[index])
        parts[index] = first_half
        parts.append(second_half)
        for changed in (index, len(parts) - 1):
            if len(parts[changed]) > 1:
                heapq.heappush(largest_first, (-rows.tokens(parts[changed]), changed))

    return parts + [np.zeros(0, np.int64)] * (count - len(parts))


def _split_in_two(rows: SortedRows, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cuts where the fewest tokens are repeated, and prefers halves of similar size."""
    before = rows.tokens_up_to_each(places)[:-1]
    after = rows.tokens_from_each(places)[1:]
    costs = before + after + _COST_OF_A_MICROBATCH * np.maximum(before, after)
    cut_at = 1 + int(costs.argmin())
    return places[:cut_at], places[cut_at:]
