"""This module deals with a model's vision tower in a pass that has no image."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..model.language_model import LanguageModel


class _GivesZeros(torch.autograd.Function):
    """Passes `states` through, and gives each of the other inputs a gradient of zeros."""

    @staticmethod
    def forward(ctx: Any, states: Tensor, *parameters: Tensor) -> Tensor:
        ctx.parameters = parameters
        return states.view_as(states)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        return grad, *map(torch.zeros_like, ctx.parameters)


def trained_parameters(lm: LanguageModel) -> list[nn.Parameter]:
    """Returns the parameters that need a gradient, and that text does not use."""
    used_by_text: list[nn.Module] = [lm.inner.get_decoder(), lm.inner.get_input_embeddings(), lm.head]
    used = {parameter for module in used_by_text for parameter in module.parameters()}
    return [parameter for parameter in lm.inner.parameters() if parameter.requires_grad and parameter not in used]


def with_the_idle_tower_attached(lm: LanguageModel, states: Tensor) -> Tensor:
    """DDP waits for a gradient of every parameter. In a pass with no image, this gives the vision tower zeros."""
    if not lm.takes_images or not torch.is_grad_enabled():
        return states
    if not any(isinstance(each, DistributedDataParallel) and not each.find_unused_parameters for each in lm.wrappers):
        return states
    idle = trained_parameters(lm)
    return _GivesZeros.apply(states, *idle) if idle else states
