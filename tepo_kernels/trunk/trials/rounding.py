"""This module measures how far rounding alone can move a model's results.

Two kernels may or may not round alike, so comparing two passes would not show it. We add the errors ourselves.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..model.language_model import LanguageModel, has_own_weights

_TF32_EPSILON = 2**-10
_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)


class Tf32(NamedTuple):
    """Says which operators multiply fp32 numbers at the precision of TF32. By default, only convolutions do."""

    products: bool
    convolutions: bool

    @classmethod
    def now(cls, device: torch.device) -> "Tf32":
        if device.type == "cpu":
            return cls(products=False, convolutions=False)
        cudnn: Any = torch.backends.cudnn
        return cls(torch.backends.cuda.matmul.fp32_precision == "tf32", cudnn.conv.fp32_precision == "tf32")

    def applies_to(self, module: nn.Module) -> bool:
        return self.convolutions if isinstance(module, _CONVOLUTIONS) else self.products


class RoundingNoise:
    """Adds random errors, each of the size of one rounding, to the output of every layer that has weights.

    The errors are seeded, so a tolerance that comes from them does not depend on the caller's random state.
    """

    def __init__(self, lm: LanguageModel) -> None:
        self.layers = [module for module in lm.weighted_trunk_modules() if has_own_weights(module)]
        self.epsilon = 0.0  # the largest relative error that it has used
        self._generators: dict[torch.device, torch.Generator] = {}

    @contextlib.contextmanager
    def added(self) -> Iterator[None]:
        disturb = functools.partial(self._disturb, torch.is_grad_enabled())
        with contextlib.ExitStack() as hooks:
            for layer in self.layers:
                hooks.enter_context(layer.register_forward_hook(disturb))
            yield

    def _disturb(self, has_a_graph: bool, module: nn.Module, args: Any, output: Any) -> Any:
        if torch.is_grad_enabled() and not has_a_graph:  # This call recomputes a layer of an earlier pass.
            return output
        if not isinstance(output, Tensor) or not output.is_floating_point():
            return output
        spacing = torch.finfo(output.dtype).eps
        if output.dtype == torch.float32 and Tf32.now(output.device).applies_to(module):
            spacing = _TF32_EPSILON
        epsilon = spacing / 2
        self.epsilon = max(self.epsilon, epsilon)

        device = output.device
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(0)
        noise = torch.randn(output.shape, generator=self._generators[device], dtype=torch.float32, device=device)
        return (output * (1 + epsilon * noise)).to(output.dtype)
