"""This module makes an image for a model from its config alone, so that a report needs no processor and no files."""

import inspect
from typing import Any, NamedTuple

import torch
from torch import Tensor


class MadeUpImage(NamedTuple):
    ids: list[int]  # its placeholders, with the marks that the model expects around them
    inputs: dict[str, Tensor]  # for a batch of this one image


def _first_setting(config: Any, *names: str, default: Any = None) -> Any:
    values = (getattr(config, name, None) for name in names)
    return next((value for value in values if value is not None), default)


def _pixels(model: Any, merged_size: tuple[int, int], generator: torch.Generator) -> dict[str, Tensor]:
    vision = model.config.vision_config
    channels = _first_setting(vision, "in_channels", "num_channels", default=3)
    if "image_grid_thw" not in inspect.signature(model.forward).parameters:
        size = vision.image_size
        height, width = (size, size) if isinstance(size, int) else size
        return {"pixel_values": torch.randn(1, channels, height, width, generator=generator)}

    height, width = (side * vision.spatial_merge_size for side in merged_size)
    numbers_in_a_patch = channels * getattr(vision, "temporal_patch_size", 1) * vision.patch_size**2
    pixel_values = torch.randn(height * width, numbers_in_a_patch, generator=generator)
    return {"pixel_values": pixel_values, "image_grid_thw": torch.tensor([[1, height, width]])}


@torch.no_grad()
def made_up_image(model: Any, seed: int, merged_size: tuple[int, int] = (14, 14)) -> MadeUpImage:
    """A model that takes images of any size gets one with `merged_size` tokens down and across."""
    config = model.config
    inputs = _pixels(model, merged_size, torch.Generator().manual_seed(seed))
    inputs = {name: tensor.to(model.device) for name, tensor in inputs.items()}
    inputs["pixel_values"] = inputs["pixel_values"].to(model.dtype)

    features = model.base_model.get_image_features(**inputs, return_dict=True).pooler_output
    count = sum(part.shape[:-1].numel() for part in features)
    start = _first_setting(config, "vision_start_token_id", "boi_token_id", "image_start_token_id")
    end = _first_setting(config, "vision_end_token_id", "eoi_token_id", "image_end_token_id")
    ids = [start, *[config.image_token_id] * count, end]
    return MadeUpImage([token for token in ids if token is not None], inputs)


def model_inputs_for(model: Any, input_ids: Tensor, images: list[MadeUpImage]) -> dict[str, Tensor]:
    """Returns what a processor would for a batch that has these images, in this order."""
    inputs = {
        name: torch.cat([image.inputs[name] for image in images]) for name in (images[0].inputs if images else ())
    }
    for name in ("token_type_ids", "mm_token_type_ids"):
        if name in inspect.signature(model.forward).parameters:
            inputs[name] = (input_ids == model.config.image_token_id).long()
    return inputs
