"""This module lays each token's distinct candidates in one row, and takes the softmax over each token's."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..autograd import final
from ..softmax import Softmax
from .forms import NONE, Support, check_ids, is_wild

_EXPONENT_FLOOR = -1000  # It stands in for -inf beside a probability.


def reduced(values: Tensor, how: str, offsets: Tensor) -> Tensor:
    """Reduces each segment, in a fixed order on any device."""
    return torch.segment_reduce(values, how, offsets=offsets, unsafe=True) if len(values) else values


class Candidates(NamedTuple):
    """A token with only one has a log-prob of 0 and no gradient, and is left out. Each other token is a segment."""

    ids: Tensor  # [candidates], rising within a segment
    owners: Tensor  # [candidates], the segment of each
    offsets: Tensor  # [segments+1]
    labels: Tensor  # [segments], the candidate that was drawn
    tokens: Tensor  # [segments], the token of each
    blank: Tensor  # [all tokens]: 0, or NaN where a GPU was given a wild id

    @classmethod
    def of(cls, support: Support, labels: Tensor, vocab: int) -> "Candidates":
        token_of_entry, ids = support.pairs()
        blank = torch.zeros(len(labels), device=labels.device)
        if labels.is_cpu:
            check_ids(ids, vocab)
        else:
            blank.index_put_((token_of_entry,), torch.where(is_wild(ids, vocab), torch.nan, 0.0), accumulate=True)
            blank.masked_fill_((labels < 0) | (labels >= vocab), torch.nan)
            labels = labels.clamp(0, vocab - 1)
            ids = ids.clamp(NONE, vocab - 1)

        # A key is token * vocab + id, so one sort both groups the candidates and drops their repeats.
        first_keys = torch.arange(len(labels) + 1, device=labels.device) * vocab
        drawn_keys = first_keys[:-1] + labels
        listed_keys = (token_of_entry * vocab + ids).where(ids != NONE, drawn_keys[token_of_entry])
        keys = torch.cat([listed_keys, drawn_keys]).unique()

        counts = torch.searchsorted(keys, first_keys).diff()
        has_a_choice = counts > 1
        keys = keys[has_a_choice[keys // vocab]]
        tokens = has_a_choice.nonzero()[:, 0]
        counts = counts[tokens]
        return cls(
            ids=keys % vocab,
            owners=torch.repeat_interleave(counts, output_size=len(keys)),
            offsets=F.pad(counts.cumsum(0), (1, 0)),
            labels=torch.searchsorted(keys, drawn_keys[tokens]),
            tokens=tokens,
            blank=blank,
        )

    def logprobs(self, logits: Tensor, softmax: Softmax) -> tuple[Tensor, Tensor | None]:
        """Takes a logit for each candidate. Returns every token's log-prob, and its entropy if that is asked for."""
        logp, entropy = _SegmentSoftmax.apply(softmax.capped(logits), self, softmax)
        blank = self.blank.to(logits.dtype)
        logp = blank.index_add(0, self.tokens, logp)
        return logp, None if entropy is None else blank.index_add(0, self.tokens, entropy)


class _SegmentSoftmax(torch.autograd.Function):
    """As in the row kernels, the label's term stays out of the sum, so that a confident token keeps its gradient."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, candidates: Candidates, softmax: Softmax) -> tuple[Tensor, Tensor | None]:
        offsets = candidates.offsets
        top = reduced(logits, "max", offsets).clamp(min=torch.finfo(logits.dtype).min)
        exponents = (logits - top[candidates.owners]).div_(softmax.temperature)
        weights = exponents.exp()

        label_exponent = exponents[candidates.labels]
        others = reduced(weights.index_fill(0, candidates.labels, 0), "sum", offsets)
        total = others + label_exponent.exp()
        log_total = torch.where(label_exponent == 0, others.log1p(), total.log())

        exponents.clamp_(min=_EXPONENT_FLOOR)
        entropy = None
        if softmax.with_entropy:
            entropy = log_total - reduced(weights * exponents, "sum", offsets) / total

        log_probabilities = exponents.sub_(log_total[candidates.owners])
        ctx.save_for_backward(logits, log_probabilities, others / total, entropy)
        ctx.candidates = candidates
        ctx.temperature = softmax.temperature
        ctx.set_materialize_grads(False)
        return label_exponent - log_total, entropy

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        logits, log_probabilities, miss, entropy = ctx.saved_tensors
        owners = ctx.candidates.owners
        if dlogp is None:
            dlogp = torch.zeros_like(miss)

        with torch.no_grad():
            probabilities = log_probabilities.exp()
            grad = (probabilities * -dlogp[owners]).index_copy_(0, ctx.candidates.labels, dlogp * miss)
            has_a_gradient = dlogp != 0
            if dentropy is not None:
                grad -= probabilities * (log_probabilities + entropy[owners]) * dentropy[owners]
                has_a_gradient |= dentropy != 0
            grad = grad.div_(ctx.temperature).where(has_a_gradient[owners], 0)
        return final(grad, logits, dlogp, dentropy), None, None
