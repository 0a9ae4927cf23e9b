"""These are the primitives as functions of tensors. Each allocates its results, and has a back end fill them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .. import backends
from ..backends.base import NUM_STATS, NUM_TERMS, Rows, Sequences

P = ParamSpec("P")
R = TypeVar("R")


def opaque(outputs: Callable[..., Any]) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Registers a function as a custom op for torch.compile. `outputs` gives its results' shapes.

    Eager calls go straight to the function, since the dispatcher would cost a small batch more than its kernels do.
    """

    def register(function: Callable[P, R]) -> Callable[P, R]:
        op = torch.library.custom_op(f"tepo::{function.__name__}", function, mutates_args=())
        op.register_fake(outputs)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            return op(*args, **kwargs) if torch.compiler.is_compiling() else function(*args, **kwargs)

        return call

    return register


def eager_only(function: Callable[P, R]) -> Callable[P, R]:
    """Is `torch.compiler.disable`, but put off until something compiles, since it imports the compiler and Triton."""

    # The annotations are text, since torch 2.9 fails when it traces `P.args`.
    @functools.wraps(function)
    def call(*args: "P.args", **kwargs: "P.kwargs") -> R:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call


def stats_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


def contiguous_or_none(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


def unit_stride(logits: Tensor) -> Tensor:
    return logits if logits.stride(2) == 1 else logits.contiguous()


def _new_stats(logits: Tensor, *_: object) -> Tensor:
    return logits.new_empty((*logits.shape[:2], NUM_STATS), dtype=stats_dtype(logits.dtype))


@opaque(_new_stats)
def row_stats(
    logits: Tensor, labels: Tensor, temperature: float, softcap: float, entropy: bool, backend: str | None
) -> Tensor:
    stats = _new_stats(logits)
    rows = Rows(unit_stride(logits), labels.contiguous(), temperature, softcap)
    backends.select(backend, logits.device, logits.dtype).row_stats(rows, entropy, stats)
    return stats


def _new_terms(logp: Tensor, old_logp: Tensor, adv: Tensor, mask: Tensor, offsets: Tensor, *_: object) -> Any:
    return logp.new_empty(logp.shape), logp.new_empty((NUM_TERMS, offsets.shape[0] - 1))


@opaque(_new_terms)
def sequence_terms(
    logp: Tensor,
    old_logp: Tensor,
    adv: Tensor,
    mask: Tensor,
    offsets: Tensor,
    adv_per_token: bool,
    low: float,
    high: float,
    backend: str | None,
) -> tuple[Tensor, Tensor]:
    coef, terms = _new_terms(logp, old_logp, adv, mask, offsets)
    sequences = Sequences(
        logp.contiguous(),
        old_logp.contiguous(),
        adv.contiguous(),
        mask.contiguous(),
        offsets.contiguous(),
        adv_per_token,
        low,
        high,
    )
    backends.select(backend, logp.device, logp.dtype).sequence_terms(sequences, coef, terms)
    return coef, terms


def new_gradient(logits: Tensor, *_: object) -> Tensor:
    """It has the logits' own layout where they are dense, so that a GPU finds both rows aligned alike."""
    return torch.empty_like(logits) if logits.stride(2) == 1 else logits.new_empty(logits.shape)


def write_row_gradient(
    rows: Rows, stats: Tensor | None, dlogp: Tensor, dentropy: Tensor | None, backend: str | None, *, inplace: bool
) -> Tensor:
    """Returns the gradient of the logits. Without `stats`, it takes one pass."""
    kernels = backends.select(backend, rows.logits.device, rows.logits.dtype)
    logits = unit_stride(rows.logits)
    out = logits if inplace else kernels.prepare(new_gradient(rows.logits))
    rows = Rows(logits, rows.labels.contiguous(), rows.temperature, rows.softcap)
    if stats is None:
        kernels.one_pass(rows, dlogp.contiguous(), out)
    else:
        kernels.row_gradient(rows, stats.contiguous(), dlogp.contiguous(), contiguous_or_none(dentropy), out)
    return out


@opaque(new_gradient)
def row_gradient(
    logits: Tensor,
    labels: Tensor,
    temperature: float,
    softcap: float,
    stats: Tensor | None,
    dlogp: Tensor,
    dentropy: Tensor | None,
    backend: str | None,
) -> Tensor:
    rows = Rows(logits, labels, temperature, softcap)
    return write_row_gradient(rows, stats, dlogp, dentropy, backend, inplace=False)
