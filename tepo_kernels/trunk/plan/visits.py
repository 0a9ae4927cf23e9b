"""This module works out, for each micro-batch of a walk, what is kept and what is given up.

With a graph, a prefix is kept just before the first micro-batch that borrows it. The last one that holds it runs it
with a graph, and takes over the borrowers' gradients. Without a graph the micro-batches go in the opposite order. That
one then comes first, and keeps the prefix as it runs it.
"""

from typing import NamedTuple

from .borrowing import Borrowing


class Visit(NamedTuple):
    """Describes one micro-batch's dealings with the kept prefix. Rows are numbered within that micro-batch."""

    borrowed: dict[int, int]  # how many leading tokens each row borrows
    stays: int  # So many of the tokens that are kept on arrival are still needed by a later borrower.
    grows_to: int  # how long the kept prefix is afterwards
    heir: int  # the row that runs the tokens which are given up with a graph, or newly kept without one
    forks: frozenset[int]  # the columns at which later passes will branch off what is newly kept


def _useful_lengths(lengths: list[int], commons: list[int]) -> list[int]:
    """Returns how much of each borrowed path is borrowed then or later. `commons` compares each path with the next."""
    useful = [0]
    for length, common in zip(reversed(lengths), reversed(commons), strict=True):
        useful.append(max(length, min(common, useful[-1])))
    return useful[:0:-1]


def _with_forks(visits: list[Visit], with_a_graph: bool) -> list[Visit]:
    """A window or a recurrence keeps only what lies just before a fork, so all the forks must be known in advance."""
    found = []
    later_forks: set[int] = set()
    for visit in reversed(visits):
        own_forks = set(visit.borrowed.values())
        forks = later_forks | own_forks if with_a_graph else later_forks
        found.append(visit._replace(forks=frozenset(forks)))
        later_forks = {column for column in later_forks if column < visit.stays} | own_forks | {visit.stays}
    return found[::-1]


def with_a_graph(borrowings: list[Borrowing]) -> list[Visit]:
    commons = [each.common for each in borrowings]
    useful = _useful_lengths([each.length for each in borrowings], [*commons, 0][1:])
    visits = []
    kept = 0
    for each, useful_length in zip(borrowings, useful, strict=True):
        stays = min(kept, each.common, useful_length)
        kept = max(stays, each.length)
        visits.append(Visit(each.borrowed, stays, kept, each.first_row, frozenset()))
    return _with_forks(visits, with_a_graph=True)


def without_a_graph(borrowings: list[Borrowing]) -> list[Visit]:
    """Takes the micro-batches in the order in which they run, which is the opposite of the sorted rows' order."""
    useful = _useful_lengths([each.length for each in borrowings], [each.common for each in borrowings])
    visits = []
    kept = 0
    for each, useful_to_the_next in zip(borrowings, [*useful, 0][1:], strict=True):
        stays = min(kept, each.common, useful_to_the_next)
        kept = useful_to_the_next
        visits.append(Visit(each.borrowed, stays, kept, each.first_row, frozenset()))
    return _with_forks(visits, with_a_graph=False)
