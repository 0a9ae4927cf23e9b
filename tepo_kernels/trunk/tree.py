"""The prefix tree of some rows. In a causal model, equal prefixes have equal activations.

Once the rows are sorted, each adds only what follows its longest common prefix with the row before.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Branch(NamedTuple):
    """A run of the flat row: these columns of a row, which also attend to the row's columns before them."""

    row: int
    start: int
    stop: int


class Tree(NamedTuple):
    node: np.ndarray  # [B,W]: each token's place in the flat row. Past its end, a row repeats its last.
    first: np.ndarray  # [nodes]: the flat row, as indices into the flattened [B,W]
    branches: list[Branch]  # in the flat row's order


def _common(a: np.ndarray, b: np.ndarray) -> int:
    length = min(len(a), len(b))
    return int(np.append(a[:length] != b[:length], True).argmax())


def sort(rows: Sequence[np.ndarray]) -> tuple[list[int], list[int]]:
    """An order in which relatives are neighbours, and how many tokens each there shares with the one before."""
    order = sorted(range(len(rows)), key=lambda row: rows[row].tobytes())
    return order, [0, *(_common(rows[a], rows[b]) for a, b in itertools.pairwise(order))][: len(rows)]


def grow(rows: Sequence[np.ndarray]) -> Tree:
    """No row may be empty."""
    width = max(map(len, rows))
    node, first, branches = np.empty((len(rows), width), np.int64), [], list[Branch]()
    count = before = 0
    for row, shared in zip(*sort(rows), strict=True):
        length = len(rows[row])
        node[row, :shared] = node[before, :shared]
        node[row, shared:length] = np.arange(count, count := count + length - shared)
        node[row, length:] = node[row, length - 1]
        first.append(np.arange(row * width + shared, row * width + length))
        goes_on = branches and shared == len(rows[before])  # as the next turn of an episode does
        branches.append(Branch(row, branches.pop().start if goes_on else shared, length))
        before = row
    return Tree(node, np.concatenate(first), branches)
