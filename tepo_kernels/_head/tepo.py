"""This is the fused head's autograd function for the TEPO loss, over unmasked tokens laid end to end.

The loss is a scalar, so its gradient is known in the forward pass up to one factor. Each window of logits is therefore
turned into its gradient at once, and no logit is computed a second time.
"""

import bisect
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import backends
from .._op.autograd import final
from .._op.terms import Objective, loss_and_divisor, sequence_terms
from ..backends.base import LOGP, NUM_TERMS
from .options import Options
from .products import Gradients, LogitsGradient, Wanted
from .window import Consumer, Window, read_magnitude

# A CPU converts between dtypes through a temporary, so it converts this many elements at a time.
_ELEMENTS_CONVERTED_AT_ONCE = 1 << 20


class OnTheHost(NamedTuple):
    """Holds what the host must know of a batch to slide the window over it."""

    bounds: list[int]  # the first token of each sequence, and then the number of tokens
    magnitude: Tensor  # for each token: an upper bound on its log-prob's gradient at a ratio of 1


class _Chunk(NamedTuple):
    """A chunk is a run of whole sequences."""

    sequences: slice
    tokens: slice


def _chunks(bounds: list[int], max_tokens: int) -> Iterator[_Chunk]:
    """Groups neighbouring sequences that have at most `max_tokens` together. A longer sequence goes alone."""
    first = 0
    while first < len(bounds) - 1:
        last_that_fits = bisect.bisect_right(bounds, bounds[first] + max_tokens) - 1
        stop = max(last_that_fits, first + 1)
        yield _Chunk(slice(first, stop), slice(bounds[first], bounds[stop]))
        first = stop


def _objective_of(chunk: _Chunk, objective: Objective) -> Objective:
    sequences, tokens = chunk
    return objective._replace(
        old_logp=None if objective.old_logp is None else objective.old_logp[tokens],
        adv=objective.adv[tokens if objective.adv_per_token else sequences],
        mask=objective.mask[tokens],
        offsets=objective.offsets[sequences.start : sequences.stop + 1] - tokens.start,
    )


def _off_policy_terms(
    window: Window, objective: Objective, on_the_host: OnTheHost, chunks: list[_Chunk], consume: Consumer | None
) -> Tensor:
    """Returns the terms of each sequence. A token's gradient depends on its sequence's ratio, so chunks stay whole."""
    assert objective.divisor is not None, "A chunk cannot count the tokens of the whole batch."

    # Only the device knows which sequences are clipped. Asking it after every chunk would stall a GPU each time, so
    # there their rows of zeros are multiplied out instead. fp16 must ask, since it scales the gradient by its size.
    asks_the_device = window.hidden.is_cpu or len(chunks) == 1 or window.options.dtype == torch.float16

    terms = window.stats.new_empty((NUM_TERMS, len(objective.offsets) - 1))
    for chunk in chunks:
        tokens = chunk.tokens
        window.forward(tokens.start, tokens.stop)
        logp = window.stats[tokens, LOGP]
        coefficients, chunk_terms = sequence_terms(logp, _objective_of(chunk, objective), window.options.backend)
        terms[:, chunk.sequences] = chunk_terms
        if consume:
            dlogp = coefficients / objective.divisor
            magnitude = read_magnitude(dlogp, None) if asks_the_device else on_the_host.magnitude[tokens]
            window.backward(tokens.start, tokens.stop, dlogp, None, magnitude, consume)
    return terms


def _on_policy_terms(window: Window, objective: Objective, on_the_host: OnTheHost, consume: Consumer | None) -> Tensor:
    """Returns the terms of each sequence. Every ratio is 1, so a window may end in the middle of a sequence."""
    assert objective.divisor is not None, "A window cannot count the tokens of the whole batch."
    token_count = len(window.stats)
    backend = window.options.backend
    coefficients, _ = sequence_terms(window.stats.new_zeros(token_count), objective, backend)
    dlogp = coefficients / objective.divisor

    for begin in range(0, token_count, window.size):
        end = min(begin + window.size, token_count)
        magnitude = on_the_host.magnitude[begin:end]
        if consume and not window.options.with_entropy:
            window.one_pass(begin, end, dlogp[begin:end], magnitude, consume)
            continue
        window.forward(begin, end)
        if consume:
            window.backward(begin, end, dlogp[begin:end], None, magnitude, consume)

    _, terms = sequence_terms(window.stats[:, LOGP], objective, backend)
    return terms


class LinearTepoLoss(torch.autograd.Function):
    """Returns the loss, each token's row statistics, and each sequence's terms.

    If the batch takes several windows, forward multiplies out each window's gradient and sums the products, and
    backward only scales those sums. If one window holds the batch, forward keeps its gradient, and backward multiplies.
    """

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        labels: Tensor,
        objective: Objective,
        on_the_host: OnTheHost,
        options: Options,
        grad_enabled: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        is_on_policy = objective.old_logp is None
        rows = options.window_rows(len(hidden))
        chunks = list(_chunks(on_the_host.bounds, rows))
        longest_chunk = max((chunk.tokens.stop - chunk.tokens.start for chunk in chunks), default=0)
        window = Window(hidden, weight, bias, labels, options, rows if is_on_policy else longest_chunk)

        wanted = Wanted(*(grad_enabled and needed for needed in ctx.needs_input_grad[:3]))
        fits_one_window = len(hidden) <= window.size
        kept: list[LogitsGradient] = []  # at most one
        sums = None
        consume: Consumer = kept.append
        if not fits_one_window:
            sums = Gradients(window.hidden, window.weight, wanted, options.dtype, single_window=False)
            consume = sums.add

        if is_on_policy:
            terms = _on_policy_terms(window, objective, on_the_host, consume if any(wanted) else None)
        else:
            terms = _off_policy_terms(window, objective, on_the_host, chunks, consume if any(wanted) else None)

        # `terms` is saved to tie each gradient to this node, which then refuses a second derivative.
        if sums is not None:
            ctx.save_for_backward(terms, *sums.result())
        elif kept:
            ctx.save_for_backward(terms, hidden, weight, kept[0].values, kept[0].tokens)
            ctx.factor = kept[0].factor
        else:
            ctx.save_for_backward(terms, hidden, weight)
        ctx.options = options
        ctx.fits_one_window = fits_one_window
        ctx.input_dtypes = [None if tensor is None else tensor.dtype for tensor in (hidden, weight, bias)]
        ctx.mark_non_differentiable(window.stats)

        loss, _ = loss_and_divisor(terms, objective)
        return loss, window.stats, terms

    @staticmethod
    def backward(ctx: Any, dloss: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        terms, *saved = ctx.saved_tensors
        with torch.no_grad(), torch.autocast(terms.device.type, enabled=False):
            if ctx.fits_one_window:
                grads = _multiplied_out(ctx, dloss, *saved)
            else:
                sums = zip(saved, ctx.input_dtypes, strict=True)
                grads = [None if total is None else _scaled(total, dloss, dtype) for total, dtype in sums]
        grads = [None if grad is None else final(grad, terms, dloss) for grad in grads]
        return *grads, None, None, None, None, None


def _multiplied_out(
    ctx: Any, dloss: Tensor, hidden: Tensor, weight: Tensor, dlogits: Tensor | None = None, tokens: Tensor | None = None
) -> list[Tensor | None]:
    """Returns the gradients that follow from the one window that was kept. If no token needed one, none was kept."""
    gradients = Gradients(hidden, weight, Wanted(*ctx.needs_input_grad[:3]), ctx.options.dtype, single_window=True)
    if dlogits is not None and tokens is not None:
        upstream = float(dloss)
        if math.isfinite(upstream):  # BLAS may ignore a factor that is NaN.
            gradients.add(LogitsGradient(dlogits, tokens, ctx.factor * upstream))
            return gradients.result()
    return [None if zeros is None else zeros.mul_(dloss) for zeros in gradients.result()]


def _scaled(total: Tensor, factor: Tensor, dtype: torch.dtype) -> Tensor:
    """Returns `total * factor` in this dtype, rounded once."""
    backend = backends.select(None, total.device, total.dtype)
    result = backend.prepare(torch.empty_like(total, dtype=dtype))
    step = _ELEMENTS_CONVERTED_AT_ONCE if total.is_cpu else total.numel() + 1
    for source, target in zip(total.view(-1).split(step), result.view(-1).split(step), strict=True):
        torch.mul(source, factor, out=target)
    return result
