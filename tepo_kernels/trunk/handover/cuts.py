"""This module chooses where the pieces of a flat row end.

An image that token types mark is never cut, since its tokens may attend both ways.
"""

import itertools

import numpy as np


def _possible_starts(length: int, image_blocks: list[slice] | None) -> np.ndarray:
    may_start = np.ones(length, bool)
    for block in image_blocks or ():
        may_start[block.start + 1 : block.stop] = False
    return np.flatnonzero(may_start)


def most_pieces(length: int, image_blocks: list[slice] | None) -> int:
    """Returns the largest number of pieces into which this row can be cut."""
    return len(_possible_starts(length, image_blocks))


def cut(length: int, image_blocks: list[slice] | None, count: int) -> list[slice]:
    """Returns exactly `count` pieces, as nearly equal as the images allow."""
    possible = _possible_starts(length, image_blocks)
    chosen = [0]
    for piece in range(1, count):
        nearest = int(possible.searchsorted(piece * length // count))
        last_that_leaves_enough = len(possible) - (count - piece)
        chosen.append(min(max(nearest, chosen[-1] + 1), last_that_leaves_enough))
    edges = [*possible[chosen].tolist(), length]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def whole_or_cut(length: int, image_blocks: list[slice] | None, count: int) -> list[slice]:
    return [slice(0, length)] if count == 1 else cut(length, image_blocks, count)
