"""This module asks a model for the positions that it gives to an image's placeholders."""

import inspect

import torch
from torch import Tensor

from ..images import Media
from ..model.language_model import LanguageModel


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
