"""These steps surround the row kernels. The op on logits and the fused head share them."""

from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ...backends.base import IGNORE, LOG_TOTAL, LOGP, NO_ID, TOP, Backend, Chosen, ChosenGradient, Rows
from ..sharded.logprobs import merge
from ..sharded.vocabulary import Shard
from ..softmax import Softmax


def _logprobs(chosen: Chosen, anchors: Tensor, stats: Tensor, softmax: Softmax) -> Tensor:
    logp = (softmax.capped(chosen.logits) - stats[..., TOP, None]) / softmax.temperature - stats[..., LOG_TOTAL, None]
    return torch.where(chosen.ids == anchors[..., None], stats[..., LOGP, None], logp)


def _anchors_of_all_ranks(chosen: Chosen, own_anchors: Tensor) -> Tensor:
    """Takes the first of the largest logits, as `pick` does. So the rank that has it has already used it as a label."""
    lowest = torch.finfo(chosen.logits.dtype).min
    ranking = chosen.logits.clamp(min=lowest).where(chosen.ids != NO_ID, -torch.inf)
    anchors = chosen.ids.gather(-1, ranking.argmax(-1, keepdim=True)).squeeze(-1)
    return anchors.clamp(min=0).where(own_anchors != IGNORE, IGNORE)


def finish(
    chosen: Chosen, anchors: Tensor, stats: Tensor, softmax: Softmax, shard: Shard | None
) -> tuple[Tensor, Tensor]:
    """Returns the chosen ids' log-probs, which mean nothing at NO_ID, and the statistics that backward needs.

    The entropy among those is the whole row's, even if the vocabulary is split.
    """
    if shard is None:
        return _logprobs(chosen, anchors, stats, softmax), stats
    dist.all_reduce(chosen.logits, dist.ReduceOp.MAX, shard.group)  # Another rank's logit was -inf until now.
    anchors = _anchors_of_all_ranks(chosen, anchors)
    whole_stats, own_stats = merge(shard, stats, anchors, softmax.temperature)
    return _logprobs(chosen, anchors, whole_stats, softmax), own_stats


def upstream(ids: Tensor, logp: Tensor, dlogp: Tensor | None) -> Tensor:
    """Returns the gradient of the log-probs with 0 at NO_ID, whatever the caller's graph sent there."""
    return torch.zeros_like(logp) if dlogp is None else dlogp.where(ids != NO_ID, 0).contiguous()


class Upstream(NamedTuple):
    """Holds what backward starts from. All of these are contiguous."""

    stats: Tensor  # [B,T,5]
    logp: Tensor  # [B,T,K]
    dlogp: Tensor  # [B,T,K], with 0 at NO_ID
    dentropy: Tensor | None  # [B,T]


def _own_and_others(ids: Tensor, dlogp: Tensor) -> tuple[Tensor, Tensor]:
    """Returns for each entry the sum of `dlogp` over the entries of its row that have its id, and over the rest."""
    in_order, order = ids.sort(-1)
    is_new = in_order.diff(dim=-1, prepend=in_order[..., :1]) != 0
    slots = torch.empty_like(order).scatter_(-1, order, is_new.cumsum(-1))  # Equal ids get one slot.

    # In fp32, taking a large gradient from the total would leave only rounding for the others.
    wide = dlogp.to(torch.float32 if dlogp.is_mps else torch.float64)
    sums = torch.zeros_like(wide).scatter_add_(-1, slots, wide)
    own = sums.gather(-1, slots)
    others = sums.sum(-1, keepdim=True) - own
    return own.to(dlogp.dtype).contiguous(), others.to(dlogp.dtype).contiguous()


def write_gradient(backend: Backend, rows: Rows, chosen: Chosen, grad: Upstream, out: Tensor) -> None:
    """Writes the gradient of the logits, which `out` may be.

    Every column gets -softmax times the sum of the upstream gradients. If that sum is 0, the row kernel writes zeros
    without a read. The chosen columns are then written again, from logits that `pick` kept.
    """
    backend.row_gradient(rows, grad.stats, grad.dlogp.sum(-1), grad.dentropy, out)
    own, others = _own_and_others(chosen.ids, grad.dlogp)
    backend.chosen_gradient(rows, chosen, ChosenGradient(grad.stats, grad.logp, own, others, grad.dentropy), out)
