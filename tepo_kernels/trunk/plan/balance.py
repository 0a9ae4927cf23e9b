"""This module assigns rows to ranks, so that the ranks run similar numbers of tokens and groups stay together.

A rank's load is its number of distinct tokens. Padding is left out, since it depends on the micro-batches.
"""

import bisect
import heapq

import numpy as np

from .costs import SortedRows
from .cutter import Cutter


def assign_to_ranks(rows: SortedRows, places: np.ndarray, world_size: int, tolerance: float) -> list[np.ndarray]:
    """Splits the rows among the ranks, heaviest share first.

    It tries whole groups, and cuts them only while the busiest rank has more than `tolerance` times an even load.
    """
    if world_size == 1 or len(places) < 2:
        return [places] + [places[:0]] * (world_size - 1)

    common = rows.common_prefix_length(places)
    even_load = (rows.distinct_tokens(places) - common) / world_size
    attempts = []
    # The last size is for groups that are a little too large, and whose cuts would only repeat their prompts.
    for piece_size in (tolerance * even_load, even_load / 2, even_load / 4, 2 * even_load):
        # Every rank runs what all rows have in common, so a cut that repeats no more than that is free.
        pieces, _ = Cutter(rows, places, common + piece_size).cheapest_runs(cost_of_a_run=-common - 0.5)
        shares = _largest_piece_first(rows, pieces, world_size, common)
        shares = _relieve_the_busiest(rows, shares, tolerance)
        shares.sort(key=rows.distinct_tokens, reverse=True)
        attempts.append(shares)
        if rows.distinct_tokens(shares[0]) <= tolerance * (common + even_load):
            break
    return min(attempts, key=lambda shares: rows.distinct_tokens(shares[0]))


def _largest_piece_first(rows: SortedRows, pieces: list[np.ndarray], world_size: int, common: int) -> list[np.ndarray]:
    """Takes the pieces from the largest to the smallest, and gives each to the rank that has the least load."""
    pieces_of_rank = [[pieces[0][:0]] for _ in range(world_size)]
    loads = [(0, rank) for rank in range(world_size)]
    for piece in sorted(pieces, key=rows.distinct_tokens, reverse=True):
        load, rank = loads[0]
        pieces_of_rank[rank].append(piece)
        # The 1 spreads rows that add no tokens of their own.
        heapq.heapreplace(loads, (load + rows.distinct_tokens(piece) - common + 1, rank))
    return [np.sort(np.concatenate(own)) for own in pieces_of_rank]


def _relieve_the_busiest(rows: SortedRows, shares: list[np.ndarray], tolerance: float) -> list[np.ndarray]:
    """While the busiest rank stands out, moves its last rows to the idlest rank."""
    loads = [rows.distinct_tokens(share) for share in shares]
    for _ in shares:
        busiest = int(np.argmax(loads))
        idlest = int(np.argmin(loads))
        acceptable_load = tolerance * float(np.mean(loads))
        if loads[busiest] <= acceptable_load or len(shares[busiest]) < 2:
            break

        moved = _move_last_rows(rows, shares[busiest], shares[idlest], acceptable_load)
        if max(map(rows.distinct_tokens, moved)) >= loads[busiest]:
            break
        for rank, share in zip((busiest, idlest), moved, strict=True):
            shares[rank] = share
            loads[rank] = rows.distinct_tokens(share)
    return shares


def _move_last_rows(
    rows: SortedRows, giver: np.ndarray, taker: np.ndarray, acceptable_load: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns both shares after the smallest move that makes the giver's load acceptable, or else the most even."""

    def after_moving(count: int) -> tuple[np.ndarray, np.ndarray]:
        return giver[:-count], np.union1d(taker, giver[-count:])

    def is_enough(count: int) -> bool:
        giver_load, taker_load = map(rows.distinct_tokens, after_moving(count))
        return giver_load <= max(acceptable_load, taker_load)

    def larger_load(count: int) -> float:
        return max(*map(rows.distinct_tokens, after_moving(count)), acceptable_load)

    counts = range(1, len(giver))
    first_enough = bisect.bisect_left(counts, True, key=is_enough)
    around_it = counts[max(first_enough - 1, 0) : first_enough + 1]
    return after_moving(min(around_it, key=larger_load))
