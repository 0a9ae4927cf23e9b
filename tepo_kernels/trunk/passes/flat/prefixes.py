"""This module finds the shared prefixes that are cheaper to attend to where they lie than to gather for each branch.

In the flat row, the branches that share a prefix follow each other, and each of their tokens sees all of it. So one
call with no mask serves them all, and reads the prefix's keys in place.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...plan.tree import Tree

# A call of its own adds about 25 small launches to a layer. A GPU moves this many bytes in that time.
BYTES_OF_A_CALL = 128 << 20

# Forward and backward together move each gathered key this many times, and each query of an extra call this many.
_MOVES_OF_A_GATHERED_KEY = 13
_MOVES_OF_A_MERGED_QUERY = 22


class TokenBytes(NamedTuple):
    """Says how many bytes one token takes in a layer's attention."""

    query: int
    key_and_value: int

    @property
    def key_and_value_gradients(self) -> int:
        """The flash kernel's backward allocates these two for each *query* head, and sums them afterwards."""
        return 2 * self.query


class SharedPrefix(NamedTuple):
    """Stands for a stretch of one branch that later branches see. The branch itself is not among them."""

    keys: slice  # counted from the first of the tree's earlier tokens
    queries: slice  # all the tokens of those later branches
    branches: int  # how many there are


def _shared_prefixes(tree: Tree) -> Iterator[SharedPrefix]:
    """Cuts the tree at its forks, and yields each stretch that several branches see.

    A branch sees the first `start` columns of the branch before it. So a stretch is seen from the branch after its own,
    up to the first branch that starts below the stretch's end.
    """
    first_places = [int(tree.node[row, start]) for row, start, _ in tree.branches] + [len(tree.first)]
    starts = [start for _, start, _ in tree.branches] + [0]

    # Each entry is the column at which a stretch ends, and the first branch that sees it. The columns rise.
    open_stretches = [(0, 0)]
    for branch in range(1, len(starts)):
        first_viewer = branch
        while starts[branch] < open_stretches[-1][0]:
            end, first_viewer = open_stretches.pop()
            begin = max(starts[branch], open_stretches[-1][0])
            owner = tree.branches[first_viewer - 1]
            first_key = tree.earlier + int(tree.node[owner.row, begin])
            yield SharedPrefix(
                keys=slice(first_key, first_key + end - begin),
                queries=slice(first_places[first_viewer], first_places[branch]),
                branches=branch - first_viewer,
            )
        if starts[branch] > open_stretches[-1][0]:
            open_stretches.append((starts[branch], first_viewer))


def _is_worth_a_call(prefix: SharedPrefix, sizes: TokenBytes) -> bool:
    copies = prefix.branches * (prefix.keys.stop - prefix.keys.start)
    saved = copies * (_MOVES_OF_A_GATHERED_KEY * sizes.key_and_value + 2 * sizes.key_and_value_gradients)
    spent = (prefix.queries.stop - prefix.queries.start) * _MOVES_OF_A_MERGED_QUERY * sizes.query
    return saved > spent + BYTES_OF_A_CALL


def long_prefixes(tree: Tree, sizes: TokenBytes) -> list[SharedPrefix]:
    """Returns the prefixes whose own call moves fewer bytes than gathering would. The layer must have no window."""
    return [prefix for prefix in _shared_prefixes(tree) if _is_worth_a_call(prefix, sizes)]


def first_query_served_apart(tree: Tree, prefixes: list[SharedPrefix]) -> np.ndarray:
    """Returns for each key the first query that sees it through one of these prefixes, or the row's length if none."""
    first_queries = np.full(tree.earlier + len(tree.first), len(tree.first))
    for prefix in prefixes:
        first_queries[prefix.keys] = prefix.queries.start
    return first_queries
