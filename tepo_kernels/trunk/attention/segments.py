"""Who attends to whom: a tree as segments, each causal from the lower right."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..tree import Tree

# Keys are gathered for a round at a time. Only very many rows behind one long prefix need a second.
KEYS_PER_TOKEN, FEW_KEYS = 16, 1 << 17


class Reach(NamedTuple):
    """How far back a token sees."""

    window: int | None = None  # this many tokens, itself included
    chunk: int | None = None  # to the last multiple of this


class Segment(NamedTuple):
    keys: np.ndarray  # places in the flat row
    skipped: int  # leading keys that are no queries, since an earlier segment has them

    @property
    def width(self) -> int:
        return len(self.keys)


def _segments(tree: Tree, reach: Reach, longest: int | None) -> Iterator[Segment]:
    step = reach.chunk or longest or tree.node.shape[1]
    for row, start, stop in tree.branches:
        for begin, end in itertools.pairwise([start, *range(start - start % step + step, stop, step), stop]):
            first = begin - begin % reach.chunk if reach.chunk else max(begin + 1 - (reach.window or stop), 0)
            yield Segment(tree.node[row, first:end], begin - first)


def rounds(tree: Tree, reach: Reach, longest: int | None = None) -> list[list[Segment]]:
    """Their queries, of which a segment has at most `longest`, are the flat row in order."""
    found, room = list[list[Segment]](), 0
    for segment in _segments(tree, reach, longest):
        if segment.width > room:
            found.append([])
            room = max(KEYS_PER_TOKEN * len(tree.first), FEW_KEYS)
        found[-1].append(segment)
        room -= segment.width
    return found
