"""This module copies a shared token's state to all the places that need it.

The copies' gradients are summed in fp32. In bf16, the 256th row behind a prompt would add nothing to the sum.
"""

from typing import Any

import torch
from torch import Tensor

from ..._op.transfers import upload


class _Copies(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Tensor, index: Tensor) -> Tensor:
        ctx.index = index
        ctx.shape = states.shape
        return states.index_select(0, index)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        wide = grad.to(torch.promote_types(grad.dtype, torch.float32))
        total = wide.new_zeros(ctx.shape).index_add_(0, ctx.index, wide)
        return total.to(grad.dtype), None


def copies(states: Tensor, index: Tensor) -> Tensor:
    """Returns `states[index]`, with a backward pass that sums in fp32."""
    return _Copies.apply(states, upload(index, states.device))
