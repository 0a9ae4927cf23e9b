"""Which rank runs each row of one call of the engine, and in which micro-batch."""

import math
from typing import NamedTuple

import numpy as np
from tensordict import TensorDict
from verl.utils import tensordict_utils as tu
from verl.workers.engine.utils import prepare_micro_batches

from ...trunk import Mode, Planner
from . import rows as batches
from .exchange import Ranks
from .losses import Freedom
from .rows import Row


class MicroBatch(NamedTuple):
    keys: list[int]  # its rows' places among those of all ranks; none for a filler
    rows: list[Row]
    data: TensorDict  # as the loss takes it


class Schedule(NamedTuple):
    micro_batches: list[MicroBatch]  # as many on each rank
    first: int  # the key of this rank's first row
    homes: list[int]  # for each key, the rank to which verl gave it


def as_verl_cuts(data: TensorDict, ranks: Ranks) -> Schedule:
    parts, indices = prepare_micro_batches(data=data, dp_group=ranks.group, same_micro_num_in_dp=True)
    indices = indices or np.arange(len(data)).reshape(len(parts), -1).tolist()
    found = [MicroBatch(keys, batches.read(part), part) for keys, part in zip(indices, parts, strict=True)]
    return Schedule(found, 0, [ranks.rank] * len(data))


def by_prefixes(data: TensorDict, rows: list[Row], ranks: Ranks, mode: Mode, free: Freedom) -> Schedule:
    """Every rank plans for all, from everyone's tokens. A row whose result nothing reads goes nowhere."""
    summaries = ranks.gather([(row.needed.astype(np.int32), row.has_an_advantage) for row in rows])
    everyones, first = [row for share in summaries for row in share], sum(map(len, summaries[: ranks.rank]))
    keys = [key for key, (ids, live) in enumerate(everyones) if len(ids) and (live or free.dead_need_values)]
    with_a_graph = [everyones[key][1] or free.dead_need_a_graph for key in keys]
    planner = Planner([everyones[key][0] for key in keys], mode, with_a_graph if any(with_a_graph) else None)
    shares = planner.deal(ranks.count)

    destinations = np.full(len(everyones), -1)
    for rank, share in enumerate(shares):
        destinations[[keys[place] for place in share]] = rank
    leaving = {key: row for key, row in enumerate(rows, first) if destinations[key] >= 0}
    arrived, mine = ranks.send(leaving, destinations.tolist()), shares[ranks.rank]

    if tu.get_non_tensor_data(data, "use_dynamic_bsz", True):
        parts = planner.cut(mine, data["max_token_len_per_gpu"])
    else:  # no more tokens than that many rows would run
        count = max(math.ceil(len(mine) / data["micro_batch_size_per_gpu"]), 1)
        parts = planner.cut(mine, planner.even_budget(mine, count), at_most=count)
    found = []
    for part in planner.stretch(parts, max(1, *ranks.gather(len(parts)))):
        own = [arrived[keys[place]] for place in part] or [batches.filler(rows[0])]
        found.append(MicroBatch([keys[place] for place in part], own, batches.written(own, data)))
    return Schedule(found, first, [rank for rank, share in enumerate(summaries) for _ in share])
