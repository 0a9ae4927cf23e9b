"""This is the fused head's autograd function for the TEPO loss, over unmasked tokens laid end to end."""

import bisect
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._op.objective import Objective
from .._op.terms import loss_and_divisor, sequence_terms
from ..backends.base import LOGP, NUM_TERMS
from .early import EarlyGradient, gradients_of_the_operands
from .labels import LabelWork
from .options import WindowOptions
from .products import Operands
from .window import Consumer, Window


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
    window: Window,
    work: LabelWork,
    objective: Objective,
    on_the_host: OnTheHost,
    chunks: list[_Chunk],
    consume: Consumer | None,
) -> Tensor:
    """Returns the terms of each sequence. A token's gradient depends on its sequence's ratio, so chunks stay whole."""
    assert objective.divisor is not None, "A chunk cannot count the tokens of the whole batch."

    # Only the device knows which sequences are clipped. Asking it after every chunk would stall a GPU each time, so
    # there their rows of zeros are multiplied out instead.
    asks_the_device = work.stats.is_cpu or len(chunks) == 1 or window.scales_the_gradient

    terms = work.stats.new_empty((NUM_TERMS, len(objective.offsets) - 1))
    for chunk in chunks:
        tokens = chunk.tokens
        window.forward(tokens)
        logp = work.stats[tokens, LOGP]
        coefficients, chunk_terms = sequence_terms(logp, _objective_of(chunk, objective), work.softmax.backend)
        terms[:, chunk.sequences] = chunk_terms
        if consume:
            dlogp = coefficients / objective.divisor
            magnitude = work.magnitude(dlogp, None) if asks_the_device else on_the_host.magnitude[tokens]
            window.backward(tokens, dlogp, None, magnitude, consume)
    return terms


def _on_policy_terms(
    window: Window, work: LabelWork, objective: Objective, on_the_host: OnTheHost, consume: Consumer | None
) -> Tensor:
    """Returns the terms of each sequence. Every ratio is 1, so a window may end in the middle of a sequence."""
    assert objective.divisor is not None, "A window cannot count the tokens of the whole batch."
    backend = work.softmax.backend
    coefficients, _ = sequence_terms(work.stats.new_zeros(window.token_count), objective, backend)
    dlogp = coefficients / objective.divisor

    for tokens in window.pieces():
        magnitude = on_the_host.magnitude[tokens]
        if consume and not work.softmax.with_entropy:
            window.one_pass(tokens, work.read_and_write_gradient, dlogp[tokens], magnitude, consume)
            continue
        window.forward(tokens)
        if consume:
            window.backward(tokens, dlogp[tokens], None, magnitude, consume)

    _, terms = sequence_terms(work.stats[:, LOGP], objective, backend)
    return terms


class LinearTepoLoss(torch.autograd.Function):
    """Returns the loss and each sequence's terms. It leaves each token's statistics in `work`."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        dtype: torch.dtype,
        work: LabelWork,
        options: WindowOptions,
        objective: Objective,
        on_the_host: OnTheHost,
        grad_enabled: bool,
    ) -> tuple[Tensor, Tensor]:
        operands = Operands(hidden, weight, bias, dtype)
        is_on_policy = objective.old_logp is None
        rows = options.rows_for(len(hidden))
        chunks = list(_chunks(on_the_host.bounds, rows))
        longest_chunk = max((chunk.tokens.stop - chunk.tokens.start for chunk in chunks), default=0)
        window = Window(operands, work, options, rows if is_on_policy else longest_chunk)

        gradient = EarlyGradient(ctx, operands, window, grad_enabled)
        if is_on_policy:
            terms = _on_policy_terms(window, work, objective, on_the_host, gradient.consume)
        else:
            terms = _off_policy_terms(window, work, objective, on_the_host, chunks, gradient.consume)
        gradient.save_for_backward(terms)

        loss, _ = loss_and_divisor(terms, objective)
        return loss, terms

    @staticmethod
    def backward(ctx: Any, dloss: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        return *gradients_of_the_operands(ctx, dloss), None, None, None, None, None, None
