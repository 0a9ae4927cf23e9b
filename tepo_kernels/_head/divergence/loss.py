"""These functions take the unmasked tokens of both heads, laid end to end, to a loss or to a value for each."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...backends.pytorch_pairs import row_sum
from ..early import EarlyGradient, gradients_of_the_operands
from ..options import WindowOptions
from ..per_token import per_token
from ..products import Operands
from ..window import Window
from .call import DivergenceCall
from .work import DivergenceWork


class DivergenceStats(NamedTuple):
    """These by-products of the loss have no gradient. They are shaped like the mask, and are 0 under it."""

    divergence: Tensor
    entropy: Tensor  # of the model


class LinearDivergenceLoss(torch.autograd.Function):
    """Returns the loss and each token's divergence. It leaves their statistics in `work`."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        dtype: torch.dtype,
        work: DivergenceWork,
        options: WindowOptions,
        divisor: Tensor | float,
        grad_enabled: bool,
    ) -> tuple[Tensor, Tensor]:
        operands = Operands(hidden, weight, bias, dtype)
        window = Window(operands, work, options, options.rows_for(len(hidden)))
        gradient = EarlyGradient(ctx, operands, window, grad_enabled)
        ddivergence = work.stats.new_ones(len(hidden)) / divisor

        for tokens in window.pieces():
            window.forward(tokens)
            if gradient.consume is None:
                continue
            magnitude = torch.ones(tokens.stop - tokens.start, device="cpu")
            if window.scales_the_gradient:
                magnitude = work.magnitude(ddivergence[tokens], None, tokens)
            window.backward(tokens, ddivergence[tokens], None, magnitude, gradient.consume)

        divergence, _ = work.finish()
        gradient.save_for_backward(divergence)
        return row_sum(divergence[None])[0, 0] / divisor, divergence

    @staticmethod
    def backward(ctx: Any, dloss: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        return *gradients_of_the_operands(ctx, dloss), None, None, None, None, None


def divergence_loss(call: DivergenceCall, divisor: Tensor | float) -> tuple[Tensor, Tensor, Tensor | None]:
    """Returns the loss. Each token's divergence follows, and its entropy if that is asked for, both without a graph."""
    work = DivergenceWork(call)
    head = call.head
    with torch.autocast(head.operands.hidden.device.type, enabled=False):
        loss, _ = LinearDivergenceLoss.apply(*head.operands, work, head.window, divisor, torch.is_grad_enabled())
    return loss, *work.finish()


def divergence_of_each_token(call: DivergenceCall) -> tuple[Tensor, Tensor | None]:
    """Both results are differentiable, so backward must compute all the windows but the last a second time."""
    return per_token(call.head.operands, DivergenceWork(call), call.head.window)
