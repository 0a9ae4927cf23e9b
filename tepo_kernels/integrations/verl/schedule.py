"""A schedule says which rank runs each row of one call of the engine, and in which micro-batch.

A row's *key* is its index among the rows of all ranks.
"""

from typing import NamedTuple

import numpy as np
from tensordict import TensorDict
from verl.utils import tensordict_utils as tu
from verl.workers.engine.utils import prepare_micro_batches

from ... import trunk
from .exchange import DataParallelRanks
from .rows import Row, as_tensordict, filler


class MicroBatch(NamedTuple):
    keys: list[int]  # It has none if its only row is a filler.
    rows: list[Row]
    data: TensorDict  # as verl's loss takes it


class Schedule(NamedTuple):
    microbatches: list[MicroBatch]  # Every rank has equally many.
    itinerary: trunk.Itinerary
    first_key: int  # of the rows that verl gave to this rank
    home_ranks: list[int] | None  # for each key, the rank to which verl gave it; None if no row has moved

    @property
    def trains_the_tower(self) -> bool:
        """Says whether some row of this rank has both an advantage and an image in its prompt."""
        rows = [row for part in self.microbatches for row in part.rows if row.media and row.has_advantage]
        return any(image.columns[0] < row.prompt_length for row in rows if row.media for image in row.media.images)


def as_verl_cuts(data: TensorDict, rows: list[Row], ranks: DataParallelRanks) -> Schedule:
    """Keeps verl's own micro-batches."""
    parts, indices = prepare_micro_batches(data=data, dp_group=ranks.group, same_micro_num_in_dp=True)
    indices = indices or np.arange(len(data)).reshape(len(parts), -1).tolist()
    microbatches = [
        MicroBatch(keys, [rows[key] for key in keys], part) for keys, part in zip(indices, parts, strict=True)
    ]
    return Schedule(microbatches, trunk.Itinerary(), first_key=0, home_ranks=None)


def by_prefixes(
    data: TensorDict,
    rows: list[Row],
    ranks: DataParallelRanks,
    model: trunk.PreparedModel,
    mode: trunk.Mode,
    keeping: trunk.Keeping | None,
    zero_advantage: trunk.ZeroAdvantage,
    forward_only: bool,
) -> Schedule:
    """Plans for all ranks, as every rank does, and then trades rows so that each rank has those that it will run."""
    own_rows = [
        trunk.RowToPlan(row.needed_ids, row.has_advantage, model.rotary.group_of(len(row.ids)), row.borrowable)
        for row in rows
    ]
    rows_of_rank = ranks.gather(own_rows)
    all_rows = _with_a_row_for_the_tower(model, [row for own in rows_of_rank for row in own])
    home_ranks = [rank for rank, own in enumerate(rows_of_rank) for _ in own]
    first_key = sum(map(len, rows_of_rank[: ranks.rank]))

    keys = [key for key, row in enumerate(all_rows) if len(row.tokens)]  # The others have no trained token.
    plan = trunk.plan_step(
        [all_rows[key] for key in keys], mode, _size(data), zero_advantage, ranks.count, None, keeping
    )
    plan = plan.backwards() if forward_only else plan
    keys_of_rank = [[[keys[index] for index in part] for part in parts] for parts in plan.microbatches]

    destinations = {key: rank for rank, parts in enumerate(keys_of_rank) for part in parts for key in part}
    leaving = {key: row for key, row in enumerate(rows, first_key) if key in destinations}
    arrived = ranks.send(leaving, destinations)

    microbatches = []
    for part in keys_of_rank[ranks.rank]:
        own = [arrived[key] for key in part] or [filler(like=rows[0])]
        microbatches.append(MicroBatch(part, own, as_tensordict(own, like=data)))
    return Schedule(microbatches, plan.itineraries[ranks.rank], first_key, home_ranks)


def _with_a_row_for_the_tower(model: trunk.PreparedModel, rows: list[trunk.RowToPlan]) -> list[trunk.RowToPlan]:
    if not model.lm.takes_images:
        return rows
    has_an_image = [bool(np.any(np.asarray(row.tokens) < 0)) for row in rows]  # An image's keys are negative.
    needed = trunk.with_a_row_for_the_tower(model, [row.has_advantage for row in rows], has_an_image)
    return [row._replace(has_advantage=is_needed) for row, is_needed in zip(rows, needed, strict=True)]


def _size(data: TensorDict) -> trunk.MaxTokens | trunk.LikeRows:
    if tu.get_non_tensor_data(data, "use_dynamic_bsz", True):
        return trunk.MaxTokens(data["max_token_len_per_gpu"] * data["sp_size"])
    return trunk.LikeRows(data["micro_batch_size_per_gpu"])
