"""The hand-derived backward, in two links: loss to log-probs (the paper's Algorithm 1), and log-probs to logits."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compat import torch_internals
from ..backends.base import ENTROPY, LOGP, Rows
from . import primitives
from .terms import Objective, loss_and_divisor, sequence_terms


class Options(NamedTuple):
    temperature: float
    softcap: float
    entropy: bool
    inplace: bool
    backend: str | None


class _NoSecondDerivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grad: Tensor, *sources: Tensor) -> Tensor:
        return grad.view_as(grad)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise RuntimeError(
            "tepo_kernels does not support double backward; use tepo_kernels.reference for second derivatives."
        )


def final(grad: Tensor, *sources: Tensor | None) -> Tensor:
    """Under create_graph=True, tie a gradient to what it came from, so that differentiating it raises.

    torch's once_differentiable would let it pass as a constant whenever the upstream gradient is one.
    """
    return _NoSecondDerivative.apply(grad.detach(), *sources) if torch.is_grad_enabled() else grad


def saved_tensors_are_hooked() -> bool:
    """True under activation checkpointing or offloading, where autograd stops noticing writes to saved tensors."""
    return torch_internals.saved_tensor_hooks() is not None


def column(stats: Tensor, index: int) -> Tensor:
    return torch.select_copy(stats, -1, index)


class TokenLogprobs(torch.autograd.Function):
    """Logits [B,T,V] to log-probs and, if asked, entropy, both [B,T]."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, labels: Tensor, options: Options) -> tuple[Tensor, Tensor | None]:
        temperature, softcap, entropy, _, backend = ctx.options = options
        stats = primitives.row_stats(logits, labels, temperature, softcap, entropy, backend)
        ctx.save_for_backward(logits, labels, stats)
        if not torch.compiler.is_compiling():
            ctx.set_materialize_grads(False)  # an unused entropy then costs backward nothing
        return column(stats, LOGP), column(stats, ENTROPY) if entropy else None

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        logits, labels, stats = ctx.saved_tensors
        temperature, softcap, _, inplace, backend = ctx.options
        if dlogp is None:
            dlogp = stats.new_zeros(labels.shape)
        with torch.no_grad():
            if inplace:
                torch.autograd.graph.increment_version(logits)
                rows = Rows(logits.detach(), labels, temperature, softcap)
                grad = primitives.write_row_gradient(rows, stats, dlogp, dentropy, backend, inplace=True)
            else:
                grad = primitives.row_gradient(logits, labels, temperature, softcap, stats, dlogp, dentropy, backend)
        return final(grad, logits, dlogp, dentropy), None, None


class TepoLoss(torch.autograd.Function):
    """Log-probs, shaped like the mask, to the loss and the per-sequence terms."""

    @staticmethod
    def forward(ctx: Any, logp: Tensor, objective: Objective, backend: str | None) -> tuple[Tensor, Tensor]:
        coef, terms = sequence_terms(logp.flatten(), objective, backend)
        loss, ctx.divisor = loss_and_divisor(terms, objective)
        ctx.save_for_backward(logp, coef)
        ctx.mark_non_differentiable(terms)
        if not torch.compiler.is_compiling():
            ctx.set_materialize_grads(False)
        return loss, terms

    @staticmethod
    def backward(ctx: Any, dloss: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
        if dloss is None:
            return None, None, None
        logp, coef = ctx.saved_tensors
        return final(coef.view(logp.shape) * (dloss / ctx.divisor), logp, dloss), None, None
