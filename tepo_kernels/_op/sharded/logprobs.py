"""Each rank of a split vocabulary runs the usual row kernels, and one all-gather merges their statistics."""

import math
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ...backends.base import IGNORE, NUM_STATS
from .. import primitives
from ..autograd import TokenLogprobs, logp_and_entropy
from ..softmax import Softmax
from .vocabulary import Shard


class Merged(NamedTuple):
    whole: Tensor  # the statistics of the whole rows
    own: Tensor  # the same, as this rank's `row_gradient` needs them


def merge(shard: Shard, stats: Tensor, labels: Tensor, temperature: float) -> Merged:
    """Takes the statistics of this rank's columns, and the labels as ids of the whole vocabulary."""
    labels = labels.flatten()
    gathered = shard.gather(stats.view(-1, NUM_STATS), labels)
    starts = gathered.starts[:, None]
    has_the_label = (labels >= starts) & (labels < starts + gathered.sizes[:, None])
    merged = _merged(gathered.stats.double(), has_the_label, dist.get_rank(shard.group), temperature)

    def finished(rows: Tensor) -> Tensor:
        rows = rows.where(gathered.is_sound[:, None], math.nan)
        return rows.where(labels[:, None] != IGNORE, 0).to(stats.dtype).view_as(stats)

    return Merged(finished(merged.whole), finished(merged.own))


def _merged(stats: Tensor, has_the_label: Tensor, rank: int, temperature: float) -> Merged:
    """Takes [ranks,rows,5] statistics."""
    logp, entropy, top, log_total, miss = stats.unbind(2)
    is_empty = log_total == -math.inf  # All of this shard's logits are -inf.
    whole_top = top.amax(0)
    log_mass = (top - whole_top) / temperature + log_total
    whole_log_total = log_mass.logsumexp(0)
    log_share = log_mass - whole_log_total
    share = log_share.exp()
    own_logp = (logp + log_share).masked_fill(is_empty, -math.inf)  # of each rank's label, or of its stand-in

    # 1 - p is summed from its parts, so that a confident token keeps its log-prob and its gradient.
    whole_miss = (share * miss.where(has_the_label & ~is_empty, 1)).sum(0)
    whole_logp = torch.where(whole_miss < 0.5, (-whole_miss).log1p(), own_logp.where(has_the_label, 0).sum(0))
    whole_entropy = (share * (entropy - log_share)).masked_fill(share == 0, 0).sum(0)

    # The kernel writes dlogp * miss at the label. For a stand-in, that must be dlogp * -p, as in any other column.
    own_miss = whole_miss.where(has_the_label[rank], -own_logp[rank].exp())
    return Merged(
        whole=torch.stack((whole_logp, whole_entropy, whole_top, whole_log_total, whole_miss), 1),
        own=torch.stack((own_logp[rank], whole_entropy, whole_top, whole_log_total, own_miss), 1),
    )


class _ShardedLogprobs(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, labels: Tensor, softmax: Softmax, inplace: bool, shard: Shard
    ) -> tuple[Tensor, Tensor | None]:
        columns = shard.local_labels(labels)
        stats = merge(shard, primitives.row_stats(logits, columns, *softmax), labels, softmax.temperature)

        ctx.softmax = softmax
        ctx.inplace = inplace
        ctx.overwritten_dtensor = shard.whole if inplace else None
        ctx.save_for_backward(logits, columns, stats.own)
        ctx.set_materialize_grads(False)
        return logp_and_entropy(stats.whole, softmax)

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        if ctx.overwritten_dtensor is not None:  # It counts writes apart from its local tensor.
            torch.autograd.graph.increment_version(ctx.overwritten_dtensor)
        return *TokenLogprobs.backward(ctx, dlogp, dentropy), None


def logprobs_on_any_shard(
    logits: Tensor, labels: Tensor, softmax: Softmax, inplace: bool, shard: Shard | None
) -> tuple[Tensor, Tensor | None]:
    """Is `TokenLogprobs`, whether or not the vocabulary is split."""
    if shard is None:
        return TokenLogprobs.apply(logits, labels, softmax, inplace)
    return primitives.eager_only(_ShardedLogprobs.apply)(logits, labels, softmax, inplace, shard)
