"""This module sums in fp32 the gradients that many pieces give to one 16-bit tensor.

Autograd adds up a tensor's gradients in that tensor's own dtype. In bf16, each further piece would cost precision.
"""

from typing import Any

import torch
from torch import Tensor, nn


class _Total(torch.autograd.Function):
    """Returns an fp32 stand-in of the tensor's shape, which takes no memory. Its gradient is the tensor's."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return tensor.new_empty((), dtype=torch.float32).expand(tensor.shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Tensor | None:
        return grad  # Autograd rounds it to the tensor's dtype.


class _Use(torch.autograd.Function):
    """Returns `values`, and sends their gradient to `total`."""

    @staticmethod
    def forward(ctx: Any, total: Tensor, values: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return values.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, None]:
        return grad, None  # Autograd widens it to fp32.


def has_a_narrow_gradient(value: Any) -> bool:
    is_plain = type(value) in (Tensor, nn.Parameter)
    return is_plain and value.requires_grad and value.itemsize < 4


class SummedInFp32:
    """Each `use` returns the tensor's values. The gradients of all uses are summed in fp32, and rounded once."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        self._total: Tensor | None = None

    def use(self) -> Tensor:
        if not has_a_narrow_gradient(self._tensor):
            return self._tensor
        if self._total is None:
            self._total = _Total.apply(self._tensor)
        return _Use.apply(self._total, self._tensor.detach())
