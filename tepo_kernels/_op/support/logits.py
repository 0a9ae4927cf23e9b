"""Log-probs on a support from logits that already exist. Only the candidates' are read."""

from typing import Any

import torch
from torch import Tensor

from ...backends.base import IGNORE
from ..autograd import Options, TokenLogprobs, final
from ..primitives import eager_only, stats_dtype
from ..sharded.vocabulary import Shard
from .candidates import Candidates
from .forms import Restriction, Support


class _Picked(torch.autograd.Function):
    """`logits[index]`, where no index repeats."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, *index: Tensor) -> Tensor:
        ctx.index, ctx.shape, ctx.dtype = index, logits.shape, logits.dtype
        return logits[index].to(stats_dtype(logits.dtype))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        whole = grad.new_zeros(ctx.shape, dtype=ctx.dtype).index_put_(ctx.index, grad.detach().to(ctx.dtype))
        return final(whole, grad), *(None for _ in ctx.index)


class _Restricted(torch.autograd.Function):
    """In place, on a copy. A logit of -inf gets no gradient from the softmax."""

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
def logprobs(support: Support, shard: Shard | None, logits: Tensor, labels: Tensor, options: Options) -> list[Any]:
    """`logits` is [B,T,V] or [B,T+1,V], and `labels` [B,T]. So are the log-probs, and the entropy or None."""
    index = (labels.flatten() != IGNORE).nonzero()[:, 0]
    rows, columns = torch.unravel_index(index, labels.shape) if len(index) else (index, index)
    support, drawn = support.take(index), labels.flatten()[index]
    vocab = shard.whole_size(drawn, support.size()) if shard else logits.shape[2]
    if support.is_sparse(drawn, vocab):
        found = Candidates.of(support, drawn, vocab)
        mine, ids = shard.own(found.ids) if shard else (slice(None), found.ids)
        tokens = found.tokens[found.owners[mine]]
        picked = _Picked.apply(logits, rows[tokens], columns[tokens], ids)
        picked = shard.joined(picked, mine, len(found.ids)) if shard else picked
        results = found.logprobs(picked, options.temperature, options.softcap, options.entropy)
    else:
        copy = logits[rows, columns].to(stats_dtype(logits.dtype) if options.softcap else logits.dtype)
        copy = _Restricted.apply(copy, Restriction(support, drawn, vocab, shard.start if shard else 0, options.softcap))
        link = shard.logprobs if shard else TokenLogprobs.apply
        results = list(link(copy[None], drawn[None], options._replace(softcap=0.0, inplace=False)))
    return [None if x is None else spread(x.flatten(), index, labels) for x in results]


def spread(values: Tensor, index: Tensor, labels: Tensor) -> Tensor:
    """Returns an entry for each label: the values at their flat positions, and 0 elsewhere."""
    entry_shape = values.shape[1:]
    return values.new_zeros(labels.numel(), *entry_shape).index_copy(0, index, values).view(labels.shape + entry_shape)
