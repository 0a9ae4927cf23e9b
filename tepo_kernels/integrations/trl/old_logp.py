"""TRL finds a rollout's old log-probs in a pass of their own. Until the weights move, an update's are the same."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .rollout import OLD, Inputs, Rollout


class OldLogp:
    def __init__(self, rollout: Rollout) -> None:
        self.values = torch.zeros_like(rollout.table["completion_ids"], dtype=torch.float32)
        self.on_policy = True  # the weights are still those that sampled the rollout

    def keep(self, rows: list[int], logp: Tensor) -> None:
        if self.on_policy:
            self.values[rows] = F.pad(logp.detach(), (0, self.values.shape[1] - logp.shape[1])).to(self.values)

    def added_to(self, inputs: Inputs, rows: list[int]) -> Inputs:
        return inputs if self.on_policy else {**inputs, OLD: self.values[rows, : inputs["completion_ids"].shape[1]]}
