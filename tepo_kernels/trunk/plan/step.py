"""`plan_step` plans an optimiser step for every trainer. An adapter converts its batch, calls it, and converts back."""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from . import balance, tree
from .borrowing import Keeping
from .costs import SortedRows
from .mode import Mode
from .shares import Itinerary, LikeRows, MaxTokens, Share

# Groups are cut until the busiest rank has at most this many times an even load.
_IMBALANCE_WITH_A_GRAPH = 1.08
_IMBALANCE_WITHOUT_A_GRAPH = 1.5  # These rows are cheap, since they have no backward pass.


class ZeroAdvantage(enum.Enum):
    """Says what becomes of the rows whose advantage is zero on every token."""

    SKIP = "They do not run, since nothing reads their log-probs."
    SCORE = "They run in a pass of their own with no graph, since their log-probs or entropy are logged."
    TRAIN = "They run like the others, since a KL, entropy or router term gives them a gradient."


class RowToPlan(NamedTuple):
    tokens: Sequence[int] | np.ndarray  # the ids that would enter the model
    has_advantage: bool = True
    rotary_group: int = 0  # Rows of different groups share nothing.
    borrowable: int = 0  # So many of its first tokens predict no trained token, and end outside an image.
    bundle: int | None = None  # On one rank, rows with the same number stay in one micro-batch.


class StepPlan(NamedTuple):
    """Every rank has equally many micro-batches, and at least one. Some are empty if a rank is short of rows."""

    microbatches: list[list[list[int]]]  # for each rank, for each micro-batch: indices into the rows
    itineraries: list[Itinerary]  # for each rank
    tokens_with_a_graph: int  # that all these micro-batches will run
    tokens_without_a_graph: int

    @property
    def tokens(self) -> int:
        return self.tokens_with_a_graph + self.tokens_without_a_graph

    def backwards(self) -> "StepPlan":
        """Returns the plan for running the rows that have a graph without one."""
        itineraries = [each.backwards(len(self.microbatches[0])) for each in self.itineraries]
        return StepPlan([parts[::-1] for parts in self.microbatches], itineraries, 0, self.tokens_with_a_graph)


def plan_step(
    rows: Sequence[RowToPlan],
    mode: Mode,
    size: MaxTokens | LikeRows,
    zero_advantage: ZeroAdvantage = ZeroAdvantage.TRAIN,
    world_size: int = 1,
    agree_on_count: Callable[[int], int] | None = None,
    keeping: Keeping | None = None,
) -> StepPlan:
    """Decides on which rank and in which micro-batch each row of an optimiser step runs.

    Rows with a common prefix stay together. There are two ways to use this on several ranks. Either every rank passes
    the rows of all ranks and `world_size`, and computes the same plan. Or each rank passes its own rows and
    `agree_on_count`, which takes the number of micro-batches that this rank needs and returns the number that all run.

    With `keeping`, micro-batches may borrow prefixes that do not count in their size. They must then run `with_stops`.
    """
    tokens_of_rows: Sequence[Sequence[int] | np.ndarray] = [row.tokens for row in rows]
    groups = [row.rotary_group for row in rows]
    if len(set(groups)) > 1:
        tokens_of_rows = tree.kept_apart(tokens_of_rows, groups)
    keeping = keeping if mode is Mode.FLAT and any(row.borrowable for row in rows) else None
    borrowable = [row.borrowable for row in rows] if keeping else None
    bundles = [row.bundle for row in rows if row.bundle is not None] or None
    sorted_rows = SortedRows(tokens_of_rows, mode, borrowable, bundles)
    with_a_graph, without_a_graph = _rows_of_each_pass(rows, mode, zero_advantage)
    graph_shares = balance.assign_to_ranks(
        sorted_rows, sorted_rows.places(with_a_graph), world_size, _IMBALANCE_WITH_A_GRAPH
    )
    imbalance = _IMBALANCE_WITHOUT_A_GRAPH if with_a_graph else _IMBALANCE_WITH_A_GRAPH
    other_shares = balance.assign_to_ranks(sorted_rows, sorted_rows.places(without_a_graph), world_size, imbalance)

    # The heaviest share of the one pass meets the lightest share of the other.
    pairs = zip(graph_shares, reversed(other_shares), strict=True)
    shares = [Share(sorted_rows, graph_share, other_share, size, keeping) for graph_share, other_share in pairs]

    count = max(share.least_count for share in shares)
    if agree_on_count is not None:
        count = agree_on_count(count)
    schedules = [share.schedule(count) for share in shares]
    return StepPlan(
        microbatches=[list(map(sorted_rows.rows, schedule.microbatches)) for schedule in schedules],
        itineraries=[schedule.itinerary for schedule in schedules],
        tokens_with_a_graph=sum(schedule.tokens_with_a_graph for schedule in schedules),
        tokens_without_a_graph=sum(schedule.tokens_without for schedule in schedules),
    )


def _rows_of_each_pass(
    rows: Sequence[RowToPlan], mode: Mode, zero_advantage: ZeroAdvantage
) -> tuple[list[int], list[int]]:
    """Returns the indices of the rows that run with a graph, and of those that run without one."""
    with_an_advantage = [index for index, row in enumerate(rows) if row.has_advantage]
    if zero_advantage is ZeroAdvantage.SKIP:
        return with_an_advantage, []
    if zero_advantage is ZeroAdvantage.TRAIN or mode is Mode.WHOLE:
        return list(range(len(rows))), []
    return with_an_advantage, [index for index, row in enumerate(rows) if not row.has_advantage]
