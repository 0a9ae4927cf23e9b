"""This module sums in fp32 the gradients that many pieces give to one 16-bit tensor.

Autograd adds up a tensor's gradients in that tensor's own dtype. In bf16, each further piece would cost precision.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import deepspeed_internals, torch_internals
from ..patches import replaced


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


def _has_a_narrow_gradient(value: Any) -> bool:
    is_plain = type(value) in (Tensor, nn.Parameter)
    return is_plain and value.requires_grad and value.itemsize < 4


class SummedInFp32:
    """Each `use` returns the tensor's values. The gradients of all uses are summed in fp32, and rounded once."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        self._total: Tensor | None = None

    def use(self) -> Tensor:
        if not _has_a_narrow_gradient(self._tensor):
            return self._tensor
        if self._total is None:
            self._total = _Total.apply(self._tensor)
        return _Use.apply(self._total, self._tensor.detach())


_Weights = dict[str, SummedInFp32]


@contextlib.contextmanager
def _in_place_of_the_weights(module: nn.Module, weights: _Weights) -> Iterator[None]:
    """A plain attribute hides a parameter of the same name, so wrappers still find the parameters that they manage."""
    with contextlib.ExitStack() as stack:
        for name, weight in weights.items():
            stack.enter_context(replaced(vars(module), name, weight.use()))
        yield


def _forward_with(module: nn.Module, weights: _Weights, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    with _in_place_of_the_weights(module, weights):
        return forward(*args, **kwargs)


class WeightSums:
    """Serves one call of a layer, and makes the gradients of its 16-bit weights add up in fp32."""

    def __init__(self, layer: nn.Module) -> None:
        self._at_hand: dict[nn.Module, _Weights] = {}
        self._partitioned: dict[nn.Module, _Weights] = {}  # ZeRO-3 gathers these only for their own module's call.

        for module in layer.modules():
            # FSDP1 turns parameters into plain attributes.
            for name, value in [*torch_internals.own_parameters(module).items(), *vars(module).items()]:
                if _has_a_narrow_gradient(value):
                    is_absent = deepspeed_internals.is_partitioned(value) and module is not layer
                    weights = self._partitioned if is_absent else self._at_hand
                    weights.setdefault(module, {})[name] = SummedInFp32(value)

    @contextlib.contextmanager
    def for_one_piece(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for module, weights in self._at_hand.items():
                stack.enter_context(_in_place_of_the_weights(module, weights))
            for module, weights in self._partitioned.items():
                forward = functools.partial(_forward_with, module, weights, module.forward)
                stack.enter_context(replaced(vars(module), "forward", forward))
            yield

        # Pieces that shared autocast's 16-bit copy of an fp32 weight would sum their gradients in 16 bits.
        torch.clear_autocast_cache()
