"""A rollout as one table of rows, from which micro-batches are cut anew.

TRL shuffles a rollout into micro-batches of equally many rows, and runs one at each turn. The gradient of an optimiser
step depends only on which rows its turns hold, so rows may move freely among those.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from trl.trainer.utils import permute_sequence_dict

from ...trunk import Mode, Planner

Inputs = dict[str, Any]
OLD = "old_per_token_logps"


class Joined(NamedTuple):
    ids: Tensor  # [B,L], prompts and completions
    attended: Tensor  # [B,L]
    mask: Tensor  # [B,T], the completions' trained tokens
    adv: Tensor  # [B,1] or [B,T]


def joined(inputs: Inputs) -> Joined:
    ids, attended = (torch.cat([inputs[f"prompt_{x}"], inputs[f"completion_{x}"]], 1) for x in ("ids", "mask"))
    mask = inputs["completion_mask"] * inputs.get("tool_mask", 1)
    return Joined(ids, attended, mask, inputs["advantages"].view(len(ids), -1))


def _column(name: str, parts: list[Any]) -> Any:
    """TRL trims each micro-batch to its own longest completion."""
    if isinstance(parts[0], list):
        return [value for part in parts for value in part]
    if not isinstance(parts[0], Tensor) or not parts[0].dim():
        return parts[0]
    if parts[0].dim() > 1:
        width, fill = max(part.shape[1] for part in parts), -1 if name == "sampling_mask" else 0
        parts = [F.pad(part, (0, 0) * (part.dim() - 2) + (0, width - part.shape[1]), value=fill) for part in parts]
    return torch.cat(parts)


class Rollout:
    def __init__(self, batches: list[Inputs]) -> None:
        self.batches, self.size = batches, len(batches[0]["prompt_ids"])
        self.table = {name: _column(name, [batch[name] for batch in batches]) for name in batches[0]}
        self.unseen = set(range(len(batches)))  # TRL's micro-batches whose turn has not come

    def rows_of(self, batches: Iterable[int]) -> list[int]:
        return [batch * self.size + row for batch in batches for row in range(self.size)]

    def take(self, rows: list[int]) -> Inputs:
        return dict(permute_sequence_dict(self.table, torch.tensor(rows)))

    def cut(self, batches: list[int], mode: Mode, drops: bool, agree: Callable[[int], int]) -> list[list[int]]:
        """The rows of these micro-batches of TRL's, in as many or fewer, with relatives together.

        None runs more tokens than the largest would if each kept its number of rows, which bounds the memory.
        `drops` says that rows with no advantage get no graph. `agree` turns this rank's count into that of all.
        """
        rows = self.rows_of(batches)
        ids, attended, mask, adv = (tensor.cpu() for tensor in joined(self.take(rows)))
        live = ((adv != 0) & mask.bool()).any(1).tolist() if drops else None
        tokens: list[np.ndarray] = [
            row[keep][:-1] for row, keep in zip(ids.numpy(), attended.bool().numpy(), strict=True)
        ]
        planner, everyone = Planner(tokens, mode, live), range(len(rows))
        parts = planner.cut(everyone, planner.even_budget(everyone, len(batches)), at_most=len(batches))
        return [[rows[place] for place in part] for part in planner.stretch(parts, agree(len(parts)))]
