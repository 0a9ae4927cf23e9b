"""`plan_step` plans an optimiser step for every trainer. An adapter converts its batch, calls it, and converts back."""

import dataclasses
import enum
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from . import balance, microbatches, tree
from .costs import SortedRows
from .mode import Mode

# Groups are cut until the busiest rank has at most this many times an even load.
_IMBALANCE_WITH_A_GRAPH = 1.08
_IMBALANCE_WITHOUT_A_GRAPH = 1.5  # These rows are cheap, since they have no backward pass.

# A larger budget, such as sys.maxsize, would overflow when tokens are added to it.
_MORE_THAN_ANY_STEP = 1 << 40


class ZeroAdvantage(enum.Enum):
    """Says what becomes of the rows whose advantage is zero on every token."""

    SKIP = "They do not run, since nothing reads their log-probs."
    SCORE = "They run in a pass of their own with no graph, since their log-probs or entropy are logged."
    TRAIN = "They run like the others, since a KL, entropy or router term gives them a gradient."


class RowToPlan(NamedTuple):
    tokens: Sequence[int] | np.ndarray  # the ids that would enter the model
    has_advantage: bool = True
    rotary_group: int = 0  # Rows of different groups share nothing.


@dataclasses.dataclass(frozen=True)
class MaxTokens:
    """Each pass of a micro-batch runs at most this many tokens, unless one row is longer."""

    tokens: float


@dataclasses.dataclass(frozen=True)
class LikeRows:
    """There are no more micro-batches than with this many rows in each, and none runs more than the largest would."""

    rows: int


class StepPlan(NamedTuple):
    """Every rank has equally many micro-batches, and at least one. Some are empty if a rank is short of rows."""

    microbatches: list[list[list[int]]]  # for each rank, for each micro-batch: indices into the rows
    tokens: int  # how many tokens all these micro-batches will run


def plan_step(
    rows: Sequence[RowToPlan],
    mode: Mode,
    size: MaxTokens | LikeRows,
    zero_advantage: ZeroAdvantage = ZeroAdvantage.TRAIN,
    world_size: int = 1,
    agree_on_count: Callable[[int], int] | None = None,
) -> StepPlan:
    """Decides on which rank and in which micro-batch each row of an optimiser step runs.

    Rows with a common prefix stay together. There are two ways to use this on several ranks. Either every rank passes
    the rows of all ranks and `world_size`, and computes the same plan. Or each rank passes its own rows and
    `agree_on_count`, which takes the number of micro-batches that this rank needs and returns the number that all run.
    """
    tokens_of_rows: Sequence[Sequence[int] | np.ndarray] = [row.tokens for row in rows]
    groups = [row.rotary_group for row in rows]
    if len(set(groups)) > 1:
        tokens_of_rows = tree.kept_apart(tokens_of_rows, groups)
    sorted_rows = SortedRows(tokens_of_rows, mode)
    with_a_graph, without_a_graph = _rows_of_each_pass(rows, mode, zero_advantage)
    graph_shares = balance.assign_to_ranks(
        sorted_rows, sorted_rows.places(with_a_graph), world_size, _IMBALANCE_WITH_A_GRAPH
    )
    other_shares = balance.assign_to_ranks(
        sorted_rows, sorted_rows.places(without_a_graph), world_size, _IMBALANCE_WITHOUT_A_GRAPH
    )

    # The heaviest share of the one pass meets the lightest share of the other.
    shares = zip(graph_shares, reversed(other_shares), strict=True)
    parts_of_rank = [_cut_share(sorted_rows, graph_share, other_share, size) for graph_share, other_share in shares]

    count = max(1, *map(len, parts_of_rank))
    if agree_on_count is not None:
        count = agree_on_count(count)
    parts_of_rank = [microbatches.split_to_count(sorted_rows, parts, count) for parts in parts_of_rank]

    gets_a_graph = np.zeros(len(rows), bool)
    gets_a_graph[sorted_rows.places(with_a_graph)] = True
    tokens = 0
    for part in itertools.chain(*parts_of_rank):
        tokens += sorted_rows.tokens(part[gets_a_graph[part]])
        tokens += sorted_rows.tokens(part[~gets_a_graph[part]])
    return StepPlan([[sorted_rows.rows(part) for part in parts] for parts in parts_of_rank], tokens)


def _rows_of_each_pass(
    rows: Sequence[RowToPlan], mode: Mode, zero_advantage: ZeroAdvantage
) -> tuple[list[int], list[int]]:
    """Returns the indices of the rows that run with a graph, and of those that run without one."""
    with_an_advantage = [index for index, row in enumerate(rows) if row.has_advantage]
    if zero_advantage is ZeroAdvantage.SKIP:
        return with_an_advantage, []
    if zero_advantage is ZeroAdvantage.TRAIN or mode is Mode.WHOLE or not with_an_advantage:
        return list(range(len(rows))), []
    return with_an_advantage, [index for index, row in enumerate(rows) if not row.has_advantage]


def _cut_share(
    rows: SortedRows, with_a_graph: np.ndarray, without_a_graph: np.ndarray, size: MaxTokens | LikeRows
) -> list[np.ndarray]:
    """Cuts one rank's rows. Each micro-batch has a pass with a graph and one without, and each keeps the budget."""
    if isinstance(size, MaxTokens):
        max_tokens = min(size.tokens, _MORE_THAN_ANY_STEP)
        max_count = None
    else:
        share = np.union1d(with_a_graph, without_a_graph)
        max_count = max(math.ceil(len(share) / size.rows), 1)
        max_tokens = microbatches.even_budget(rows, share, max_count)

    graph_parts = microbatches.cut(rows, with_a_graph, max_tokens, max_count)
    other_parts = microbatches.cut(rows, without_a_graph, max_tokens, max_count)
    pairs = itertools.zip_longest(graph_parts, other_parts, fillvalue=with_a_graph[:0])
    return [np.union1d(graph_part, other_part) for graph_part, other_part in pairs]
