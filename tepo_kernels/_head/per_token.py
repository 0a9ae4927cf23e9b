"""This is the fused head's autograd function for a value of each token, such as its log-prob.

The upstream gradient is not known in the forward pass. So the last window of logits is kept for the backward pass,
which computes the other windows again.
"""

from typing import Any

import torch
from torch import Tensor

from .._op.autograd import final, saved_tensors_are_hooked
from .._op.primitives import stats_dtype
from .options import WindowOptions
from .products import Gradients, Operands, Wanted
from .window import HeldLogits, Window
from .work import RowWork


def per_token(operands: Operands, work: RowWork, options: WindowOptions) -> tuple[Tensor, Tensor | None]:
    """Takes the hidden states of the unmasked tokens, laid end to end. Returns what `work.finish` does."""
    with torch.autocast(operands.hidden.device.type, enabled=False):
        return PerToken.apply(*operands, work, options)


class PerToken(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        dtype: torch.dtype,
        work: RowWork,
        options: WindowOptions,
    ) -> tuple[Tensor, Tensor | None]:
        window = Window(Operands(hidden, weight, bias, dtype), work, options, options.rows_for(len(hidden)))
        window.forward(slice(0, len(hidden)))
        values, entropy = work.finish()

        tensors_of_the_work = work.tensors()
        ctx.save_for_backward(hidden, weight, bias, *tensors_of_the_work.values())
        ctx.names = list(tensors_of_the_work)
        ctx.work = work.with_attributes(dict.fromkeys(ctx.names))
        ctx.dtype = dtype
        ctx.options = options
        ctx.shape_of_the_values = values.shape
        ctx.set_materialize_grads(False)

        # The logits are not a saved tensor, since backward overwrites them. Checkpointing wants nothing to be kept.
        ctx.held = HeldLogits() if saved_tensors_are_hooked() else window.held
        return values, entropy

    @staticmethod
    def backward(ctx: Any, dvalue: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        hidden, weight, bias, *tensors_of_the_work = ctx.saved_tensors
        work = ctx.work.with_attributes(dict(zip(ctx.names, tensors_of_the_work, strict=True)))
        if dvalue is None:
            dvalue = hidden.new_zeros(ctx.shape_of_the_values, dtype=stats_dtype(ctx.options.logits_dtype))

        with torch.no_grad(), torch.autocast(hidden.device.type, enabled=False):
            operands = Operands(hidden, weight, bias, ctx.dtype)
            window = Window(operands, work, ctx.options, ctx.options.rows_for(len(hidden)))
            window.held = ctx.held
            ctx.held = HeldLogits()  # A second backward pass must compute the logits again.

            single_window = len(hidden) <= window.size and weight.dtype == ctx.dtype
            wanted = Wanted(*ctx.needs_input_grad[:3])
            sums = Gradients(window.operands.hidden, window.operands.weight, wanted, ctx.dtype, single_window)
            upstream = work.upstream(dvalue)
            window.backward(slice(0, len(hidden)), upstream, dentropy, work.magnitude(upstream, dentropy), sums.add)
            window.held = HeldLogits()
            grads = sums.result(work.shard)

        # Autograd rounds each gradient to the dtype of its input.
        grads = [None if grad is None else final(grad, hidden, weight, bias, dvalue, dentropy) for grad in grads]
        return *grads, None, None, None
