"""The hand-derived backward goes from the loss to the log-probs (the paper's Algorithm 1), and then to the logits."""

from typing import Any

import torch
from torch import Tensor

from .._compat import torch_internals
from ..backends.base import ENTROPY, LOGP, Rows
from . import primitives
from .objective import Objective
from .softmax import Softmax
from .terms import loss_and_divisor, sequence_terms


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
    """Under create_graph=True, this ties a gradient to what it came from, so that differentiating it raises.

    torch's once_differentiable would let it pass as a constant whenever the upstream gradient is one.
    """
    return _NoSecondDerivative.apply(grad.detach(), *sources) if torch.is_grad_enabled() else grad


def saved_tensors_are_hooked() -> bool:
    """They are under activation checkpointing or offloading, where autograd stops noticing writes to them."""
    return torch_internals.saved_tensor_hooks() is not None


def skip_unused_gradients(ctx: Any) -> None:
    """An output that is not used, such as the entropy, then costs backward nothing. torch.compile cannot trace this."""
    if not torch.compiler.is_compiling():
        ctx.set_materialize_grads(False)


def column(stats: Tensor, index: int) -> Tensor:
    return torch.select_copy(stats, -1, index)


def logp_and_entropy(stats: Tensor, softmax: Softmax) -> tuple[Tensor, Tensor | None]:
    return column(stats, LOGP), column(stats, ENTROPY) if softmax.with_entropy else None


class TokenLogprobs(torch.autograd.Function):
    """Takes [B,T,V] logits to their [B,T] log-probs, and to the entropy if that is asked for."""

    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, labels: Tensor, softmax: Softmax, inplace: bool
    ) -> tuple[Tensor, Tensor | None]:
        stats = primitives.row_stats(logits, labels, *softmax)
        ctx.softmax = softmax
        ctx.inplace = inplace
        ctx.save_for_backward(logits, labels, stats)
        skip_unused_gradients(ctx)
        return logp_and_entropy(stats, softmax)

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        logits, labels, stats = ctx.saved_tensors
        temperature, softcap, _, backend = ctx.softmax
        if dlogp is None:
            dlogp = stats.new_zeros(labels.shape)
        with torch.no_grad():
            if ctx.inplace:
                torch.autograd.graph.increment_version(logits)
                rows = Rows(logits.detach(), labels, temperature, softcap)
                grad = primitives.write_row_gradient(rows, stats, dlogp, dentropy, backend, inplace=True)
            else:
                grad = primitives.row_gradient(logits, labels, temperature, softcap, stats, dlogp, dentropy, backend)
        return final(grad, logits, dlogp, dentropy), None, None, None


class TepoLoss(torch.autograd.Function):
    """Takes log-probs, shaped like the mask, to the loss and the terms of each sequence."""

    @staticmethod
    def forward(ctx: Any, logp: Tensor, objective: Objective, backend: str | None) -> tuple[Tensor, Tensor]:
        coef, terms = sequence_terms(logp.flatten(), objective, backend)
        loss, ctx.divisor = loss_and_divisor(terms, objective)
        ctx.save_for_backward(logp, coef)
        ctx.mark_non_differentiable(terms)
        skip_unused_gradients(ctx)
        return loss, terms

    @staticmethod
    def backward(ctx: Any, dloss: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
        if dloss is None:
            return None, None, None
        logp, coef = ctx.saved_tensors
        return final(coef.view(logp.shape) * (dloss / ctx.divisor), logp, dloss), None, None
