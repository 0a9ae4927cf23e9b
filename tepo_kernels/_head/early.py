"""A loss is a scalar, so its gradient is known in the forward pass up to one factor.

Each window of logits is therefore turned into its gradient at once, and no logit is computed a second time. If the
batch takes several windows, forward multiplies out each window's gradient and sums the products, and backward only
scales those sums. If one window holds the batch, forward keeps its gradient, and backward multiplies.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .. import backends
from .._op.autograd import final
from .products import Gradients, LogitsGradient, Operands, Wanted, in_small_pieces
from .window import Consumer, Window


class EarlyGradient:
    """Serves an autograd function whose first inputs are the hidden states, the weight and the bias."""

    def __init__(self, ctx: Any, operands: Operands, window: Window, grad_enabled: bool) -> None:
        self._ctx = ctx
        self._operands = operands
        self._shard = window.work.shard
        self._kept: list[LogitsGradient] = []  # at most one
        self._sums = None

        wanted = Wanted(*(grad_enabled and needed for needed in ctx.needs_input_grad[:3]))
        consume: Consumer = self._kept.append
        if window.token_count > window.size:
            self._sums = Gradients(window.operands.hidden, window.operands.weight, wanted, operands.dtype, False)
            consume = self._sums.add
        self.consume = consume if any(wanted) else None

    def save_for_backward(self, loss_terms: Tensor) -> None:
        """`loss_terms` is an output. It ties each gradient to this node, which then refuses a second derivative."""
        ctx = self._ctx
        hidden, weight, bias, ctx.dtype = self._operands
        ctx.input_dtypes = [None if tensor is None else tensor.dtype for tensor in (hidden, weight, bias)]
        ctx.shard = self._shard
        ctx.has_sums = self._sums is not None
        if self._sums is not None:
            ctx.save_for_backward(loss_terms, *self._sums.result(self._shard))
        elif self._kept:
            dlogits, tokens, ctx.factor = self._kept[0]
            ctx.save_for_backward(loss_terms, hidden, weight, dlogits, tokens)
        else:
            ctx.save_for_backward(loss_terms, hidden, weight)


def gradients_of_the_operands(ctx: Any, dloss: Tensor) -> list[Tensor | None]:
    """Is the backward pass that follows `EarlyGradient.save_for_backward`."""
    loss_terms, *saved = ctx.saved_tensors
    with torch.no_grad(), torch.autocast(loss_terms.device.type, enabled=False):
        if ctx.has_sums:
            sums = zip(saved, ctx.input_dtypes, strict=True)
            grads = [None if total is None else _scaled(total, dloss, dtype) for total, dtype in sums]
        else:
            grads = _multiplied_out(ctx, dloss, *saved)
    return [None if grad is None else final(grad, loss_terms, dloss) for grad in grads]


def _multiplied_out(
    ctx: Any, dloss: Tensor, hidden: Tensor, weight: Tensor, dlogits: Tensor | None = None, tokens: Tensor | None = None
) -> list[Tensor | None]:
    """Returns the gradients that follow from the one window that was kept. If no token needed one, none was kept."""
    gradients = Gradients(hidden, weight, Wanted(*ctx.needs_input_grad[:3]), ctx.dtype, single_window=True)
    if dlogits is not None and tokens is not None:
        upstream = float(dloss)
        if math.isfinite(upstream):  # BLAS may ignore a factor that is NaN.
            gradients.add(LogitsGradient(dlogits, tokens, ctx.factor * upstream))
            return gradients.result(ctx.shard)
    return [None if zeros is None else zeros.mul_(dloss) for zeros in gradients.result(ctx.shard)]


def _scaled(total: Tensor, factor: Tensor, dtype: torch.dtype) -> Tensor:
    """Returns `total * factor` in this dtype, rounded once."""
    backend = backends.select(None, total.device, total.dtype)
    result = backend.prepare(torch.empty_like(total, dtype=dtype))
    for source, target in zip(in_small_pieces(total), in_small_pieces(result), strict=True):
        torch.mul(source, factor, out=target)
    return result
