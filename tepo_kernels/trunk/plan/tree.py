"""This module builds the prefix tree of some rows. In a causal model, equal prefixes have equal activations.

Once the rows are sorted, each row adds only the tokens that follow its longest common prefix with the row before it.
The flat row is those new tokens, laid end to end.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Branch(NamedTuple):
    """A branch is a run of the flat row. It holds these columns of one row, which also attend to the earlier ones."""

    row: int
    start: int
    stop: int


class Tree(NamedTuple):
    """A tree maps the tokens of B rows, padded to a width of W, to the flat row and back.

    The last two fields are for the tree of one piece of a longer flat row. Its earlier tokens have negative places.
    """

    node: np.ndarray  # [B,W]: each token's place in the flat row. Past its end, a row repeats its last place.
    first: np.ndarray  # [nodes]: the flat row, as indices into the flattened [B,W]
    branches: list[Branch]  # in the flat row's order
    earlier: int = 0  # how many tokens of earlier pieces it sees
    needed_later: np.ndarray = np.empty(0, np.int64)  # the places that later pieces see


def _common_prefix_length(one: np.ndarray, other: np.ndarray) -> int:
    length = min(len(one), len(other))
    differs = one[:length] != other[:length]
    return int(np.append(differs, True).argmax())


def sort(rows: Sequence[np.ndarray]) -> tuple[list[int], list[int]]:
    """Sorts the rows so that those with a common prefix are neighbours.

    Returns the order, and for each row in that order the number of tokens that it shares with the row before it.
    """
    order = sorted(range(len(rows)), key=lambda row: rows[row].tobytes())
    return order, shared_with_previous(rows, order)


def shared_with_previous(rows: Sequence[np.ndarray], order: list[int]) -> list[int]:
    shared = [0] if order else []
    for previous, row in itertools.pairwise(order):
        shared.append(_common_prefix_length(rows[previous], rows[row]))
    return shared


class _Side(NamedTuple):
    """Holds the rows on one side of a fork."""

    longest: int
    rows: list[int]
    links: list[int]  # the tokens that each row shares with the next


def _joined(column: int, sides: list[_Side]) -> _Side:
    first, *others = sorted(sides, key=lambda side: -side.longest)
    for side in others:
        first.rows.extend(side.rows)
        first.links.extend([column, *side.links])
    return first


def longest_first(order: list[int], shared: list[int], lengths: Sequence[int]) -> tuple[list[int], list[int]]:
    """Reorders the result of `sort`, so that at each fork the side with the longest row comes first."""
    open_forks: list[tuple[int, list[_Side]]] = []  # each with its column, and its sides so far
    side = _Side(0, [], [])
    for row, column in zip(order, [*shared[1:], -1], strict=False):
        side = _Side(lengths[row], [row], [])
        while open_forks and open_forks[-1][0] > column:
            deeper_column, sides = open_forks.pop()
            side = _joined(deeper_column, [*sides, side])
        if not open_forks or open_forks[-1][0] < column:
            open_forks.append((column, []))
        open_forks[-1][1].append(side)
    return side.rows, shared[:1] + side.links


def kept_apart(rows: Sequence[Sequence[int] | np.ndarray], groups: Sequence[int]) -> list[np.ndarray]:
    """Returns the rows with other first tokens, which are equal only if the groups and the tokens were."""
    numbers: dict[tuple[int, int], int] = {}
    marked = [np.array(row, np.int64) for row in rows]
    for row, group in zip(marked, groups, strict=True):
        if len(row):
            row[0] = numbers.setdefault((group, int(row[0])), len(numbers))
    return marked


def with_the_borrowed_first(rows: list[np.ndarray], borrowed: dict[int, int]) -> list[np.ndarray]:
    """Returns the rows with other tokens, such that their flat row starts with the one prefix that some borrow.

    Its tokens become 0, which sorts first. Each row's next token becomes odd, so that none is taken for one of them.
    """
    if not any(borrowed.values()):
        return rows
    marked = [row.copy() for row in rows]
    for index, row in enumerate(marked):
        length = borrowed.get(index, 0)
        row[:length] = 0
        row[length] = 2 * row[length] + 1
    return marked


def distinct_tokens(rows: Sequence[np.ndarray]) -> int:
    """Returns the size of the rows' prefix tree without building it."""
    _, shared = sort(rows)
    return sum(map(len, rows)) - sum(shared)


def hosts(rows: Sequence[np.ndarray]) -> list[int]:
    """Returns for each row one that starts with all of it, and that no other row continues. That may be itself."""
    order, shared = sort(rows)
    found = list(range(len(rows)))
    for place in reversed(range(1, len(rows))):
        previous = order[place - 1]
        if shared[place] == len(rows[previous]):
            found[previous] = found[order[place]]
    return found


def grow(rows: Sequence[np.ndarray]) -> Tree:
    """Returns the prefix tree of the rows, none of which may be empty."""
    width = max(map(len, rows))
    node = np.empty((len(rows), width), np.int64)
    first = []
    branches: list[Branch] = []
    node_count = 0
    previous = 0

    for row, shared in zip(*sort(rows), strict=True):
        length = len(rows[row])
        new_tokens = length - shared
        node[row, :shared] = node[previous, :shared]
        node[row, shared:length] = np.arange(node_count, node_count + new_tokens)
        node[row, length:] = node[row, length - 1]
        first.append(row * width + np.arange(shared, length))

        # A row that contains all of the previous one, as the next turn of an episode does, lengthens its branch.
        continues_previous = bool(branches) and shared == len(rows[previous])
        start = branches.pop().start if continues_previous else shared
        branches.append(Branch(row, start, length))

        node_count += new_tokens
        previous = row
    return Tree(node, np.concatenate(first), branches)
