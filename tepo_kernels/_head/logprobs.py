"""This is the fused head's autograd function for log-probs, over unmasked tokens laid end to end.

The upstream gradient is not known in the forward pass. So the last window of logits is kept for the backward pass,
which computes the other windows again.
"""

from typing import Any

import torch
from torch import Tensor

from .._op.autograd import column, final, saved_tensors_are_hooked
from ..backends.base import ENTROPY, LOGP
from .options import Options
from .products import Gradients, Wanted
from .window import HeldLogits, Window, read_magnitude


def keep_the_last_window(ctx: Any, window: Window) -> None:
    """Keeps what `backward_through` needs apart from the saved tensors, once the window has passed over all tokens."""
    ctx.options = window.options
    ctx.set_materialize_grads(False)

    # The logits are not a saved tensor, since backward overwrites them. Checkpointing wants nothing to be kept.
    ctx.held = HeldLogits() if saved_tensors_are_hooked() else window.held


def backward_through(
    ctx: Any, window: Window, operands: tuple[Tensor, Tensor, Tensor | None], dlogp: Tensor, dentropy: Tensor | None
) -> list[Tensor | None]:
    """Slides the window over all tokens, and returns the gradients of the hidden states, the weight and the bias."""
    hidden, weight, _ = operands
    with torch.no_grad(), torch.autocast(hidden.device.type, enabled=False):
        window.held = ctx.held
        ctx.held = HeldLogits()  # A second backward pass must compute the logits again.

        single_window = len(hidden) <= window.size and weight.dtype == window.options.dtype
        wanted = Wanted(*ctx.needs_input_grad[:3])
        sums = Gradients(window.hidden, window.weight, wanted, window.options.dtype, single_window)
        window.backward(0, len(hidden), dlogp, dentropy, read_magnitude(dlogp, dentropy), sums.add)
        window.held = HeldLogits()

    # Autograd rounds each gradient to the dtype of its input.
    return [None if grad is None else final(grad, *operands, dlogp, dentropy) for grad in sums.result()]


def save_for_backward(ctx: Any, window: Window, hidden: Tensor, weight: Tensor, bias: Tensor | None) -> None:
    """Keeps what `LinearTokenLogprobs.backward` needs."""
    ctx.save_for_backward(hidden, weight, bias, window.labels, window.stats)
    keep_the_last_window(ctx, window)


def logp_and_entropy(stats: Tensor, options: Options) -> tuple[Tensor, Tensor | None]:
    return column(stats, LOGP), column(stats, ENTROPY) if options.with_entropy else None


class LinearTokenLogprobs(torch.autograd.Function):
    """Returns each token's log-prob, and its entropy if the options ask for that."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, options: Options
    ) -> tuple[Tensor, Tensor | None]:
        window = Window(hidden, weight, bias, labels, options, options.window_rows(len(hidden)))
        window.forward(0, len(hidden))
        save_for_backward(ctx, window, hidden, weight, bias)
        return logp_and_entropy(window.stats, options)

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        hidden, weight, bias, labels, stats = ctx.saved_tensors
        if dlogp is None:
            dlogp = stats.new_zeros(len(stats))
        with torch.no_grad():
            window = Window(hidden, weight, bias, labels, ctx.options, ctx.options.window_rows(len(hidden)))
        window.stats = stats
        return *backward_through(ctx, window, (hidden, weight, bias), dlogp, dentropy), None, None
