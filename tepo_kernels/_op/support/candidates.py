"""Each token's distinct candidates in one row, and the softmax over each token's."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..autograd import final
from .forms import NONE, Support, check_ids, is_wild


def reduced(values: Tensor, how: str, offsets: Tensor) -> Tensor:
    """Over each segment, in a fixed order on any device."""
    return torch.segment_reduce(values, how, offsets=offsets, unsafe=True) if len(values) else values


class Candidates(NamedTuple):
    """A token with only one has a log-prob of 0 and no gradient, and is left out. The others are its segments."""

    ids: Tensor  # [candidates], rising within a segment
    owners: Tensor  # [candidates], the segment of each
    offsets: Tensor  # [segments+1]
    labels: Tensor  # [segments], the candidate that was drawn
    tokens: Tensor  # [segments], the token of each
    blank: Tensor  # [all tokens]: 0, or NaN where a GPU was given a wild id

    @classmethod
    def of(cls, support: Support, labels: Tensor, vocab: int) -> "Candidates":
        (tokens, ids), everyone = support.pairs(), torch.arange(len(labels), device=labels.device)
        blank = torch.zeros(len(labels), device=labels.device)
        if labels.is_cpu:
            check_ids(ids, vocab)
        else:
            blank.index_put_((tokens,), torch.where(is_wild(ids, vocab), torch.nan, 0.0), accumulate=True)
            blank.masked_fill_((labels < 0) | (labels >= vocab), torch.nan)
            labels, ids = labels.clamp(0, vocab - 1), ids.clamp(NONE, vocab - 1)
        drawn = everyone * vocab + labels
        keys = torch.cat([(tokens * vocab + ids).where(ids != NONE, drawn[tokens]), drawn]).unique()
        counts = torch.searchsorted(keys, F.pad(everyone + 1, (1, 0)) * vocab).diff()
        keys, tokens = keys[(counts > 1)[keys // vocab]], (counts > 1).nonzero()[:, 0]
        counts = counts[tokens]
        owners, offsets = torch.repeat_interleave(counts, output_size=len(keys)), F.pad(counts.cumsum(0), (1, 0))
        return cls(keys % vocab, owners, offsets, torch.searchsorted(keys, drawn[tokens]), tokens, blank)

    def logprobs(self, logits: Tensor, temperature: float, softcap: float, entropy: bool) -> list[Any]:
        """From a logit for each candidate to every token's log-prob, and its entropy or None."""
        capped = softcap * torch.tanh(logits / softcap) if softcap else logits
        found, blank = _Softmax.apply(capped, self, temperature, entropy), self.blank.to(logits.dtype)
        return [None if part is None else blank.index_add(0, self.tokens, part) for part in found]


class _Softmax(torch.autograd.Function):
    """As in the row kernels, the label's term stays out of the sum, so that a confident token keeps its gradient."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, of: Candidates, temperature: float, entropy: bool) -> tuple[Tensor, Any]:
        top = reduced(logits, "max", of.offsets).clamp(min=torch.finfo(logits.dtype).min)
        t = (logits - top[of.owners]).div_(temperature)
        e, own = t.exp(), t[of.labels]
        others = reduced(e.index_fill(0, of.labels, 0), "sum", of.offsets)
        total = others + own.exp()
        log_total = torch.where(own == 0, others.log1p(), total.log())
        t.clamp_(min=-1000)  # stands in for -inf beside a probability
        spread = log_total - reduced(e * t, "sum", of.offsets) / total if entropy else None
        ctx.save_for_backward(logits, t.sub_(log_total[of.owners]), others / total, spread)
        ctx.of, ctx.temperature = of, temperature
        ctx.set_materialize_grads(False)
        return own - log_total, spread

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        (logits, log_softmax, miss, entropy), of = ctx.saved_tensors, ctx.of
        dlogp = torch.zeros_like(miss) if dlogp is None else dlogp
        with torch.no_grad():
            softmax, live = log_softmax.exp(), dlogp != 0
            grad = (softmax * -dlogp[of.owners]).index_copy_(0, of.labels, dlogp * miss)
            if dentropy is not None:
                grad -= softmax * (log_softmax + entropy[of.owners]) * dentropy[of.owners]
                live |= dentropy != 0
            grad = grad.div_(ctx.temperature).where(live[of.owners], 0)
        return final(grad, logits, dlogp, dentropy), None, None, None
