"""This module finds log-probs on a support from logits that already exist. It reads only the candidates' logits."""

from typing import Any

import torch
from torch import Tensor

from ...backends.base import IGNORE
from ..autograd import final
from ..layout import spread_both
from ..primitives import eager_only, stats_dtype
from ..sharded.logprobs import logprobs_on_any_shard
from ..sharded.vocabulary import Shard
from ..softmax import Softmax
from .candidates import Candidates
from .forms import Restriction, Support


class _Picked(torch.autograd.Function):
    """Returns `logits[index]`, where no index repeats."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, *index: Tensor) -> Tensor:
        ctx.index = index
        ctx.shape = logits.shape
        ctx.dtype = logits.dtype
        return logits[index].to(stats_dtype(logits.dtype))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        whole = grad.new_zeros(ctx.shape, dtype=ctx.dtype).index_put_(ctx.index, grad.detach().to(ctx.dtype))
        return final(whole, grad), *(None for _ in ctx.index)


class _Restricted(torch.autograd.Function):
    """Overwrites a copy of the logits. A logit of -inf gets no gradient from the softmax."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, restriction: Restriction) -> Tensor:
        restriction.apply(logits, slice(None))
        ctx.mark_dirty(logits)
        ctx.save_for_backward(restriction.slope(logits))
        return logits

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        (slope,) = ctx.saved_tensors
        return grad if slope is None else grad * slope, None


@eager_only
def logprobs_on_a_support(
    support: Support, shard: Shard | None, logits: Tensor, labels: Tensor, softmax: Softmax
) -> tuple[Tensor, Tensor | None]:
    """Takes the logits as a batch. The labels are in the caller's layout, and so are the results."""
    places = (labels.flatten() != IGNORE).nonzero()[:, 0]
    length = max(labels.shape[-1], 1)
    positions = (places // length, places % length)
    support = support.take(places)
    drawn = labels.flatten()[places]
    vocab = shard.whole_size(drawn, support.size()) if shard else logits.shape[2]

    if support.is_sparse(drawn, vocab):
        logp, entropy = _among_candidates(Candidates.of(support, drawn, vocab), shard, logits, positions, softmax)
    else:
        restriction = Restriction(support, drawn, vocab, shard.start if shard else 0, softmax.softcap)
        logp, entropy = _under_a_mask(restriction, shard, logits[positions], softmax)
    return spread_both(logp, entropy, places, labels)


def _among_candidates(
    candidates: Candidates, shard: Shard | None, logits: Tensor, positions: tuple[Tensor, Tensor], softmax: Softmax
) -> tuple[Tensor, Tensor | None]:
    on_this_rank, ids = shard.own(candidates.ids) if shard else (slice(None), candidates.ids)
    tokens = candidates.tokens[candidates.owners[on_this_rank]]
    rows, columns = positions
    picked = _Picked.apply(logits, rows[tokens], columns[tokens], ids)
    if shard:
        picked = shard.joined(picked, on_this_rank, len(candidates.ids))
    return candidates.logprobs(picked, softmax)


def _under_a_mask(
    restriction: Restriction, shard: Shard | None, copy: Tensor, softmax: Softmax
) -> tuple[Tensor, Tensor | None]:
    """Takes a [tokens,V] copy of the logits. The restriction applies the softcap, whose result must not be rounded."""
    if softmax.softcap:
        copy = copy.to(stats_dtype(copy.dtype))
    copy = _Restricted.apply(copy, restriction)
    uncapped = softmax._replace(softcap=0.0)
    logp, entropy = logprobs_on_any_shard(copy[None], restriction.labels[None], uncapped, False, shard)
    return logp.flatten(), None if entropy is None else entropy.flatten()
