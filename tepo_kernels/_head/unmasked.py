"""This module finds the unmasked tokens of a batch, which the head lays end to end."""

import torch
from torch import Tensor


def unmasked_places(unmasked: Tensor, count: int | None) -> Tensor:
    """Returns where the flattened mask is true. If the caller knows the `count`, a sort finds that without a wait."""
    if count is None:
        count = int(unmasked.sum())
    return torch.argsort(~unmasked.flatten(), stable=True)[:count]


def hidden_rows(places: Tensor, mask: Tensor, hidden: Tensor) -> Tensor:
    """Returns the rows of the flattened hidden states for these places of the mask. [B,T+1,H] has spare ones."""
    if mask.dim() == 1 or hidden.shape[1] == mask.shape[1]:
        return places
    sequences_before = places // max(mask.shape[1], 1)
    return places + sequences_before
