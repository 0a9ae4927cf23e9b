"""This module checks the chosen ids and their mask, and gives them one layout."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...backends.base import IGNORE, NO_ID
from .. import shapes
from ..primitives import eager_only, opaque
from ..sharded.vocabulary import Shard
from ..values import boolean_mask, require


class Wanted(NamedTuple):
    ids: Tensor  # [...,K] int64, with NO_ID throughout a masked position
    labels: Tensor  # [...]: IGNORE at a masked position, and otherwise 0, which serves a row that has no id


def check_ids(ids: Tensor, device: torch.device) -> None:
    shapes.check_tensor("ids", ids, device)
    if ids.is_floating_point() or ids.dtype == torch.bool:
        raise TypeError(f"ids is {ids.dtype}, but must hold integer token ids; convert it with .long().")
    if ids.dim() not in (2, 3) or not ids.shape[-1]:
        raise ValueError(
            f"ids is {shapes.shape(ids)}, but must be [B,T,K], or [tokens,K] if packed, with K at least 1."
        )


@opaque(lambda ids, vocab: ids.new_empty(ids.shape))
def checked_ids(ids: Tensor, vocab: int) -> Tensor:
    """Returns a contiguous copy, which autograd may save whatever happens to the caller's tensor."""
    is_valid = (ids >= NO_ID) & (ids < vocab)
    require(is_valid, "ids", ids, f"token ids must lie in [0, {vocab}); use -1 for none.")
    return ids.clone(memory_format=torch.contiguous_format)


@eager_only
def _whole_vocabulary(shard: Shard, ids: Tensor) -> int:
    """This also makes sure that all ranks have the same ids, before they exchange a logit for each."""
    return shard.whole_size(ids.flatten().clamp(min=0), int((ids == NO_ID).sum()))


def read(name: str, rows: Tensor, ids: Tensor, mask: Tensor | None, vocab: int, shard: Shard | None) -> Wanted:
    """`rows` is the logits or the hidden states, and `vocab` is the number of ids that this rank has."""
    shapes.check_floats(name, rows)
    check_ids(ids, rows.device)
    positions = ids[..., 0]
    shapes.check_positions(name, rows, "ids[..., 0]", positions)

    ids = ids.long()
    labels = ids.new_zeros(positions.shape)
    if mask is not None:
        shapes.check_like("mask", mask, "ids[..., 0]", positions)
        unmasked = boolean_mask(mask.detach())
        ids = ids.where(unmasked[..., None], NO_ID)
        labels = labels.where(unmasked, IGNORE).contiguous()
    return Wanted(checked_ids(ids, _whole_vocabulary(shard, ids) if shard else vocab), labels)
