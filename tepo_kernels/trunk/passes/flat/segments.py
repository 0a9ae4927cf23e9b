"""This module says which tokens attend to which, by cutting a tree into segments.

A segment is an ordinary causal sequence whose last keys are its queries. Kernels call that a lower-right causal mask.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...plan.tree import Tree


class Reach(NamedTuple):
    """Says how far back a token sees. With no field set, it sees all of its row up to itself."""

    window: int | None = None  # It sees this many tokens, itself included.
    chunk: int | None = None  # It sees back to the last multiple of this.
    images_both_ways: bool = False  # A token of an image also sees the later ones of that image.

    def within(self, longest_row: int) -> "Reach":
        """Returns the causal part of this reach, without the limits that no row is long enough to meet."""
        return Reach(
            window=self.window if self.window and self.window < longest_row else None,
            chunk=self.chunk if self.chunk and self.chunk < longest_row else None,
        )

    def first_key(self, column: int) -> int:
        """Returns the first column that the token in this column sees."""
        if self.chunk:
            return column - column % self.chunk
        if self.window:
            return max(column + 1 - self.window, 0)
        return 0


class Segment(NamedTuple):
    keys: np.ndarray  # places in the flat row
    context: int  # how many of the first keys are not queries here, since an earlier segment computes them

    @property
    def width(self) -> int:
        return len(self.keys)

    @property
    def queries(self) -> int:
        return self.width - self.context

    @property
    def first_query(self) -> int:
        return int(self.keys[self.context])


def segments_of(tree: Tree, reach: Reach, max_queries: int | None = None) -> list[Segment]:
    """Returns segments whose queries are the flat row in order."""
    step = reach.chunk or max_queries or tree.node.shape[1]
    segments = []
    for row, start, stop in tree.branches:
        next_multiple = start - start % step + step
        edges = [start, *range(next_multiple, stop, step), stop]
        for first_query, end in itertools.pairwise(edges):
            first_key = reach.first_key(first_query)
            segments.append(Segment(tree.node[row, first_key:end], context=first_query - first_key))
    return segments


def rounds(tree: Tree, segments: list[Segment], max_keys: int) -> list[list[Segment]]:
    """Groups neighbouring segments into rounds, each of which gathers its keys at once.

    A round has at most `max_keys` keys, or as many as the flat row has if that is more.
    """
    all_rounds: list[list[Segment]] = []
    room = 0
    for segment in segments:
        if segment.width > room:
            all_rounds.append([])
            room = max(max_keys, tree.earlier + len(tree.first))
        all_rounds[-1].append(segment)
        room -= segment.width
    return all_rounds
