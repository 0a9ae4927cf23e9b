"""`group_advantages` turns the rewards of each group into advantages."""

import torch
from torch import Tensor

from .primitives import stats_dtype
from .shapes import check_tensor, shape


def group_advantages(rewards: Tensor) -> Tensor:
    """Returns (r - mean) / (unbiased std + 1e-6) for each row of [prompts, G] rewards, in fp32 or fp64.

    A group whose rewards are all equal gets exactly 0, where the formula would blow its rounding up into a signal.
    """
    check_tensor("rewards", rewards)
    if rewards.dim() != 2 or rewards.shape[1] == 0:
        raise ValueError(f"rewards is {shape(rewards)}, but must be [prompts, G]; reshape it with .view(-1, G).")
    rewards = rewards.to(stats_dtype(rewards.dtype))
    shifted = rewards - rewards[:, :1]  # exact for equal rewards, and keeps the digits of close ones
    centred = shifted - shifted.mean(1, keepdim=True)
    std = torch.sqrt(centred.square().sum(1, keepdim=True) / max(rewards.shape[1] - 1, 1))
    return centred / (std + 1e-6)
