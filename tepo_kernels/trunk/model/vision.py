"""This module holds what we know about a model's vision tower, and about the way in which it numbers an image."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..images import Media
from .language_model import LanguageModel


def positions_on_several_axes(lm: LanguageModel, ids: Tensor, attended: Tensor, media: Media | None) -> Tensor | None:
    """Returns the [axes,B,L] positions that the model gives these padded rows, or None if it just counts tokens.

    Qwen's models number an image's placeholders by time, height and width. The arguments and the result are on the CPU.
    """
    number = getattr(lm.inner.base_model, "get_rope_index", None)
    if number is None or media is None or not media.images:
        return None

    grids = [image.inputs["image_grid_thw"] for image in media.images if "image_grid_thw" in image.inputs]
    known = {
        "input_ids": ids,
        "attention_mask": attended.long(),
        "mm_token_type_ids": torch.from_numpy(media.image_at >= 0).long(),
        "image_grid_thw": torch.cat(grids).cpu() if grids else None,
    }
    if not attended.any(1).all():  # The model cannot number a row that is all padding.
        known["attention_mask"] = (attended | ~attended.any(1, keepdim=True)).long()
    names = inspect.signature(number).parameters
    positions: Tensor = number(**{name: value for name, value in known.items() if name in names})[0]

    if lm.needs_positions_on_every_axis:
        counted = (attended.cumsum(1) - 1).clamp(min=0)
        return torch.cat([counted[None], positions])
    return positions


class _GivesZeros(torch.autograd.Function):
    """Passes `states` through, and gives each of the other inputs a gradient of zeros."""

    @staticmethod
    def forward(ctx: Any, states: Tensor, *parameters: Tensor) -> Tensor:
        ctx.parameters = parameters
        return states.view_as(states)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        return grad, *map(torch.zeros_like, ctx.parameters)


def with_the_idle_tower_attached(lm: LanguageModel, states: Tensor) -> Tensor:
    """DDP waits for a gradient of every parameter. In a pass with no image, this gives the vision tower zeros."""
    if not lm.takes_images or not torch.is_grad_enabled():
        return states
    if not any(isinstance(each, DistributedDataParallel) and not each.find_unused_parameters for each in lm.wrappers):
        return states
    used_by_text: list[nn.Module] = [lm.inner.get_decoder(), lm.inner.get_input_embeddings(), lm.head]
    used = {parameter for module in used_by_text for parameter in module.parameters()}
    idle = [parameter for parameter in lm.inner.parameters() if parameter.requires_grad and parameter not in used]
    return _GivesZeros.apply(states, *idle) if idle else states
