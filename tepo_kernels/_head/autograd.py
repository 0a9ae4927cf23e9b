"""The fused head's two autograd functions, over unmasked tokens laid end to end."""

import bisect
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import backends
from .._autograd import column, final, saved_tensors_are_hooked, sequence_terms, totals
from .._inputs import Objective
from ..backends.base import ENTROPY, LOGP, LOSS, NUM_TERMS
from .window import Options, Window

_CPU_PIECE = 1 << 20


def _chunks(bounds: list[int], capacity: int) -> Iterator[tuple[int, int]]:
    """Runs of whole sequences that fit the budget together. One that is too long goes alone."""
    first = 0
    while first < len(bounds) - 1:
        last = max(bisect.bisect_right(bounds, bounds[first] + capacity) - 1, first + 1)
        yield first, last
        first = last


def _part(objective: Objective, first: int, last: int, tokens: slice) -> Objective:
    return objective._replace(
        old_logp=None if objective.old_logp is None else objective.old_logp[tokens],
        adv=objective.adv[tokens if objective.adv_per_token else slice(first, last)],
        mask=objective.mask[tokens],
        offsets=objective.offsets[first : last + 1] - tokens.start,
    )


def _scaled(total: Tensor, factor: Tensor, dtype: torch.dtype) -> Tensor:
    """total * factor, rounded once. A CPU converts through a temporary, so it goes piece by piece."""
    out = backends.select(None, total.device, total.dtype).prepare(torch.empty_like(total, dtype=dtype))
    step = _CPU_PIECE if total.is_cpu else total.numel() + 1
    for source, to in zip(total.view(-1).split(step), out.view(-1).split(step), strict=True):
        torch.mul(source, factor, out=to)
    return out


class LinearTepoLoss(torch.autograd.Function):
    """Once a chunk's logits are in hand its c_i are known, so forward finds the gradients and backward scales them."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        labels: Tensor,
        objective: Objective,
        bounds: list[int],
        options: Options,
        grad_enabled: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        chunks = list(_chunks(bounds, options.capacity))
        longest = max((bounds[last] - bounds[first] for first, last in chunks), default=0)
        window = Window(hidden, weight, bias, labels, options, longest)
        wanted = tuple(grad_enabled and needed for needed in ctx.needs_input_grad[:3])
        window.start_gradients(wanted)
        terms = window.stats.new_empty((NUM_TERMS, len(bounds) - 1))
        for first, last in chunks:
            begin, end = bounds[first], bounds[last]
            window.forward(begin, end)
            part = _part(objective, first, last, slice(begin, end))
            coef, terms[:, first:last] = sequence_terms(window.stats[begin:end, LOGP], part, options.backend)
            if any(wanted):
                window.backward(begin, end, coef / objective.divisor, None)

        ctx.dtypes = [None if tensor is None else tensor.dtype for tensor in (hidden, weight, bias)]
        ctx.save_for_backward(terms, *window.totals)  # `terms` ties a gradient to this node, to refuse double backward
        ctx.mark_non_differentiable(window.stats)
        return totals(terms)[LOSS] / objective.divisor, window.stats, terms

    @staticmethod
    def backward(ctx: Any, dloss: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        terms, *sums = ctx.saved_tensors
        with torch.no_grad():
            grads = [None if s is None else _scaled(s, dloss, dtype) for s, dtype in zip(sums, ctx.dtypes, strict=True)]
        return *(None if grad is None else final(grad, terms, dloss) for grad in grads), None, None, None, None, None


class LinearTokenLogprobs(torch.autograd.Function):
    """The upstream gradient is not known in forward, so the last window is kept, and any rest is computed again."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, options: Options
    ) -> tuple[Tensor, Tensor | None]:
        window = Window(hidden, weight, bias, labels, options, len(hidden))
        window.forward(0, len(hidden))
        ctx.save_for_backward(hidden, weight, bias, labels, window.stats)
        ctx.options = options
        # Not a saved tensor, since backward uses it up. Activation checkpointing asks that nothing be kept.
        ctx.kept = (None, 0) if saved_tensors_are_hooked() else (window.buffer, window.held)
        ctx.set_materialize_grads(False)
        return column(window.stats, LOGP), column(window.stats, ENTROPY) if options.entropy else None

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        hidden, weight, bias, labels, stats = ctx.saved_tensors
        dlogp = stats.new_zeros(len(stats)) if dlogp is None else dlogp
        with torch.no_grad(), torch.autocast(hidden.device.type, enabled=False):
            window = Window(hidden, weight, bias, labels, ctx.options, len(hidden))
            window.stats, (window.buffer, window.held), ctx.kept = stats, ctx.kept, (None, 0)
            window.start_gradients(ctx.needs_input_grad[:3])
            window.backward(0, len(hidden), dlogp, dentropy)
            window.buffer = None
        # Autograd rounds each gradient to its input's dtype.
        sources = (hidden, weight, bias, dlogp, dentropy)
        return *(None if grad is None else final(grad, *sources) for grad in window.totals), None, None
