"""A shared token's copies. Their gradients are summed in fp32: in bf16, a prompt's 256th row would add nothing."""

from typing import Any

import torch
from torch import Tensor


class _Copies(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Tensor, index: Tensor) -> Tensor:
        ctx.index, ctx.shape = index, states.shape
        return states.index_select(0, index)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        wide = grad.to(torch.promote_types(grad.dtype, torch.float32))
        return wide.new_zeros(ctx.shape).index_add_(0, ctx.index, wide).to(grad.dtype), None


def copies(states: Tensor, index: Tensor) -> Tensor:
    """`states[index]`."""
    return _Copies.apply(states, index.to(states.device))
