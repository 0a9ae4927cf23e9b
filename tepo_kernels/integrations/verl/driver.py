"""With TEPO_VERL_WHOLE_GROUPS=1, verl's driver gives each optimiser step whole groups.

Its own balancing deals rows by their length, and each rank then cuts its share into steps, which scatters a group over
several. The engine cannot mend that, since it must leave each step its rows.
"""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import torch

from . import notices

TRAINERS = {"verl.trainer.ppo.v1.trainer_base": "PPOTrainer", "verl.trainer.ppo.ray_trainer": "RayPPOTrainer"}


def order(groups: Sequence[Any], step_rows: int, ranks: int) -> list[int]:
    """Groups fill the steps in the order of their ids, which are random. Each rank then gets a slice of each step."""
    rows = np.array(sorted(range(len(groups)), key=lambda row: groups[row]))
    if len(rows) % step_rows or step_rows % ranks:
        return list(range(len(rows)))
    return list(map(int, rows.reshape(-1, ranks, step_rows // ranks).swapaxes(0, 1).ravel()))


def keep_groups_in_one_step(module: ModuleType) -> None:
    trainer = getattr(module, TRAINERS[module.__name__])
    balance = trainer._balance_batch

    @functools.wraps(balance)
    def balance_batch(self: Any, batch: Any, *args: Any, **kwargs: Any) -> Any:
        padded, settings = balance(self, batch, *args, **kwargs), self.config.actor_rollout_ref
        notices.warn("each optimiser step gets whole groups, since TEPO_VERL_WHOLE_GROUPS is set.")
        if settings.actor.shuffle:
            notices.warn("actor.shuffle scatters the groups again; set it to false.")
        sizes = (
            settings.actor.ppo_mini_batch_size * settings.rollout.n,
            1 + max(self.actor_rollout_wg._dispatch_info["actor"]),
        )
        if padded is None:  # the legacy trainer, which reorders in place
            batch.reorder(torch.tensor(order(batch.non_tensor_batch["uid"], *sizes)))
        else:  # a key is a group's id, a sample's and a turn's
            padded.reorder(order([key.rsplit("_", 2)[0] for key in padded.keys], *sizes))
        return padded

    trainer._balance_batch = balance_batch
