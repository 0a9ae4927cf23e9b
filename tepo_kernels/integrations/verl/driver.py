"""With TEPO_VERL_WHOLE_GROUPS=1, verl's driver gives each optimiser step whole groups.

Its own balancing assigns rows by their length, and each rank then cuts its share into steps. That scatters a group
over several. The engine cannot mend that, since it must leave each step its rows.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import torch

from . import internals, notices

TRAINERS = {"verl.trainer.ppo.v1.trainer_base": "PPOTrainer", "verl.trainer.ppo.ray_trainer": "RayPPOTrainer"}


def order(groups: Sequence[Any], step_rows: int, ranks: int) -> list[int]:
    """Returns an order of the rows in which every optimiser step gets whole groups.

    Groups fill the steps in the order of their ids, which are random. Each rank then gets a slice of each step.
    """
    rows = np.array(sorted(range(len(groups)), key=lambda row: groups[row]))
    if len(rows) % step_rows or step_rows % ranks:
        return list(range(len(rows)))
    by_step_and_rank = rows.reshape(-1, ranks, step_rows // ranks)
    return list(by_step_and_rank.swapaxes(0, 1).ravel().tolist())


def keep_groups_in_one_step(module: ModuleType) -> None:
    """Patches the trainer that this module of verl's defines."""
    internals.wrap_balancing(getattr(module, TRAINERS[module.__name__]), _followed_by_our_order)


def _followed_by_our_order(balance: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(balance)
    def balance_batch(trainer: Any, batch: Any, *args: Any, **kwargs: Any) -> Any:
        balanced = balance(trainer, batch, *args, **kwargs)
        settings = trainer.config.actor_rollout_ref
        notices.warn("each optimiser step gets whole groups, since TEPO_VERL_WHOLE_GROUPS is set.")
        if settings.actor.shuffle:
            notices.warn("actor.shuffle scatters the groups again; set it to false.")

        step_rows = settings.actor.ppo_mini_batch_size * settings.rollout.n
        ranks = internals.data_parallel_size(trainer)
        if balanced is None:  # The legacy trainer reorders its batch in place.
            batch.reorder(torch.tensor(order(batch.non_tensor_batch["uid"], step_rows, ranks)))
        else:  # A key consists of the ids of a group, a sample and a turn.
            groups = [key.rsplit("_", 2)[0] for key in balanced.keys]
            balanced.reorder(order(groups, step_rows, ranks))
        return balanced

    return balance_batch
