"""This module gives each piece of a flat row a tree of its own, and says where its earlier tokens come from.

A token's ancestors all lie before it in the flat row. So a piece needs only tokens of the pieces before it, and of the
borrowed prefix, which comes before them all.
"""

from typing import NamedTuple

import numpy as np

from ..passes.flat.segments import Reach
from ..plan.tree import Branch, Tree


class Source(NamedTuple):
    """Names some of the tokens that an earlier piece hands on."""

    piece: int
    entries: np.ndarray | slice  # among all that it hands on


class Route(NamedTuple):
    tree: Tree
    borrowed: np.ndarray  # the places of the tree's first earlier tokens, which are those of the borrowed prefix
    sources: list[Source]  # Laid end to end, they are its other earlier tokens.
    path: slice  # which of the places on the loan's path lie in this piece
    path_entries: np.ndarray  # where those are among all that it hands on


def _branches_in(tree: Tree, piece: slice) -> list[Branch]:
    """Returns the parts of the tree's branches that lie in the piece."""
    branches = []
    for row, start, stop in tree.branches:
        first_place = int(tree.node[row, start])
        begin = max(start, start + piece.start - first_place)
        end = min(stop, start + piece.stop - first_place)
        if begin < end:
            branches.append(Branch(row, begin, end))
    return branches


def _earlier_tokens(tree: Tree, piece: slice, branches: list[Branch], reach: Reach) -> np.ndarray:
    """Returns the places before the piece that some token of it sees, in their order."""
    is_seen = np.zeros(piece.stop, bool)
    for row, start, _ in branches:
        is_seen[tree.node[row, reach.first_key(start) : start]] = True
    return np.flatnonzero(is_seen[: piece.start])


def _tree_of(tree: Tree, piece: slice, branches: list[Branch], earlier: np.ndarray, needed_later: np.ndarray) -> Tree:
    """Returns a tree with one row for each of the piece's branches. Columns that no token sees hold any number."""
    width = max(branch.stop for branch in branches)
    places = tree.node[[branch.row for branch in branches], :width]
    node = np.where(places >= piece.start, places - piece.start, earlier.searchsorted(places) - len(earlier))

    own_branches = [branch._replace(row=row) for row, branch in enumerate(branches)]
    first = np.concatenate([row * width + np.arange(start, stop) for row, start, stop in own_branches])
    return Tree(node, first, own_branches, len(earlier), needed_later - piece.start)


def _within(piece: slice, places: np.ndarray) -> np.ndarray:
    return places[places.searchsorted(piece.start) : places.searchsorted(piece.stop)]


def _source(piece: int, wanted: np.ndarray, handed_on: np.ndarray) -> Source:
    entries = handed_on.searchsorted(wanted)
    if entries[-1] - entries[0] + 1 == len(entries):
        return Source(piece, slice(int(entries[0]), int(entries[-1]) + 1))
    return Source(piece, entries)


def routes(tree: Tree, pieces: list[slice], reach: Reach, path: np.ndarray) -> list[Route]:
    """Returns the route of each piece, for a mixer that sees this far back. A loan needs the places in `path`."""
    branches = [_branches_in(tree, piece) for piece in pieces]
    earlier = [_earlier_tokens(tree, piece, own, reach) for piece, own in zip(pieces, branches, strict=True)]

    is_needed = np.zeros(len(tree.first), bool)
    for places in (*earlier, path):
        is_needed[places] = True
    handed_on = [piece.start + np.flatnonzero(is_needed[piece]) for piece in pieces]

    found = []
    for number, piece in enumerate(pieces):
        wanted = [_within(before, earlier[number]) for before in pieces[:number]]
        sources = [_source(before, places, handed_on[before]) for before, places in enumerate(wanted) if len(places)]
        own_tree = _tree_of(tree, piece, branches[number], earlier[number], handed_on[number])
        borrowed = _within(slice(0, pieces[0].start), earlier[number])
        on_the_path = slice(*path.searchsorted([piece.start, piece.stop]).tolist())
        found.append(Route(own_tree, borrowed, sources, on_the_path, handed_on[number].searchsorted(path[on_the_path])))
    return found
