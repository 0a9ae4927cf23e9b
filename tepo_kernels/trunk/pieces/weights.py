"""This module makes the gradients that a layer's pieces give to its 16-bit weights add up in fp32."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from ..._compat import deepspeed_internals, torch_internals
from ..handover.sums import SummedInFp32, has_a_narrow_gradient
from ..patches import replaced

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
                if has_a_narrow_gradient(value):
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
