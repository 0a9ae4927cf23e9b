"""The fused head's two autograd functions, over unmasked tokens laid end to end."""

import bisect
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import backends
from .._op.autograd import column, final, saved_tensors_are_hooked
from .._op.terms import Objective, loss_and_divisor, sequence_terms
from ..backends.base import ENTROPY, LOGP, NUM_TERMS
from .products import Gradients
from .window import Options, Sink, Window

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


def _per_token(coef: Tensor, objective: Objective) -> Tensor:
    assert objective.divisor is not None, "a chunk cannot count the batch's tokens"
    return coef / objective.divisor


def _off_policy(
    window: Window, objective: Objective, chunks: list[tuple[int, int]], bounds: list[int], sink: Sink | None
) -> Tensor:
    """Once a chunk's logits are in hand, its c_i are known. Gives the sequences' terms."""
    terms = window.stats.new_empty((NUM_TERMS, len(bounds) - 1))
    for first, last in chunks:
        begin, end = bounds[first], bounds[last]
        window.forward(begin, end)
        part = _part(objective, first, last, slice(begin, end))
        coef, terms[:, first:last] = sequence_terms(window.stats[begin:end, LOGP], part, window.options.backend)
        if sink:
            window.backward(begin, end, _per_token(coef, objective), None, sink)
    return terms


def _on_policy(window: Window, objective: Objective, sink: Sink | None) -> Tensor:
    """The c_i are known before any logit is, so a window may end anywhere."""
    tokens, backend = len(window.stats), window.options.backend
    dlogp = _per_token(sequence_terms(window.stats.new_zeros(tokens), objective, backend)[0], objective)
    for begin in range(0, tokens, window.size):
        end = min(begin + window.size, tokens)
        if sink and not window.options.entropy:
            window.one_pass(begin, end, dlogp[begin:end], sink)
            continue
        window.forward(begin, end)
        if sink:
            window.backward(begin, end, dlogp[begin:end], None, sink)
    return sequence_terms(window.stats[:, LOGP], objective, backend)[1]


class LinearTepoLoss(torch.autograd.Function):
    """Forward turns each window of logits into its gradient, and sums the products, which backward then scales.

    If one window holds the batch, it is kept instead: backward multiplies, and there is nothing to sum.
    """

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
        window = Window(hidden, weight, bias, labels, options, bounds[-1] if objective.old_logp is None else longest)
        wanted = tuple(grad_enabled and needed for needed in ctx.needs_input_grad[:3])
        ctx.once, ctx.options, ctx.alpha, kept = len(hidden) <= options.capacity, options, 1.0, list[Tensor]()

        def keep(dlogits: Tensor, index: Tensor, alpha: float) -> None:
            kept[:], ctx.alpha = (dlogits, index), alpha

        sums = None if ctx.once else Gradients(window.hidden, window.weight, wanted, options.dtype, once=False)
        sink = (sums.add if sums else keep) if any(wanted) else None
        if objective.old_logp is None:
            terms = _on_policy(window, objective, sink)
        else:
            terms = _off_policy(window, objective, chunks, bounds, sink)

        ctx.dtypes = [None if tensor is None else tensor.dtype for tensor in (hidden, weight, bias)]
        # `terms` ties a gradient to this node, to refuse double backward.
        ctx.save_for_backward(terms, *(sums.result() if sums else (hidden, weight, *kept)))
        ctx.mark_non_differentiable(window.stats)
        return loss_and_divisor(terms, objective)[0], window.stats, terms

    @staticmethod
    def backward(ctx: Any, dloss: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        terms, *saved = ctx.saved_tensors
        with torch.no_grad(), torch.autocast(terms.device.type, enabled=False):
            if ctx.once:
                products = Gradients(saved[0], saved[1], ctx.needs_input_grad[:3], ctx.options.dtype, once=True)
                if saved[2:] and math.isfinite(upstream := float(dloss)):
                    products.add(saved[2], saved[3], ctx.alpha * upstream)
                    grads = products.result()
                else:  # BLAS may ignore a factor of NaN
                    grads = [None if zeros is None else zeros.mul_(dloss) for zeros in products.result()]
            else:
                grads = [None if s is None else _scaled(s, dloss, to) for s, to in zip(saved, ctx.dtypes, strict=True)]
        return *(None if grad is None else final(grad, terms, dloss) for grad in grads), None, None, None, None, None


class LinearTokenLogprobs(torch.autograd.Function):
    """The upstream gradient is not known in forward, so the last window is kept, and any rest is computed again."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, options: Options
    ) -> tuple[Tensor, Tensor | None]:
        window = Window(hidden, weight, bias, labels, options, len(hidden))
        window.forward(0, len(hidden))
        LinearTokenLogprobs.save(ctx, window, hidden, weight, bias)
        return column(window.stats, LOGP), column(window.stats, ENTROPY) if options.entropy else None

    @staticmethod
    def save(ctx: Any, window: Window, hidden: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        ctx.save_for_backward(hidden, weight, bias, window.labels, window.stats)
        ctx.options = window.options
        # Not a saved tensor, since backward uses it up. Activation checkpointing asks that nothing be kept.
        ctx.kept = (None, 0) if saved_tensors_are_hooked() else (window.buffer, window.held)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        hidden, weight, bias, labels, stats = ctx.saved_tensors
        dlogp = stats.new_zeros(len(stats)) if dlogp is None else dlogp
        with torch.no_grad(), torch.autocast(hidden.device.type, enabled=False):
            window = Window(hidden, weight, bias, labels, ctx.options, len(hidden))
            window.stats, (window.buffer, window.held), ctx.kept = stats, ctx.kept, (None, 0)
            once = len(hidden) <= window.size and weight.dtype == ctx.options.dtype
            sums = Gradients(window.hidden, window.weight, ctx.needs_input_grad[:3], ctx.options.dtype, once)
            window.backward(0, len(hidden), dlogp, dentropy, sums.add)
            window.buffer = None
        # Autograd rounds each gradient to its input's dtype.
        sources = (hidden, weight, bias, dlogp, dentropy)
        return *(None if grad is None else final(grad, *sources) for grad in sums.result()), None, None
