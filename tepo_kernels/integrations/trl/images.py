"""TRL keeps a processor's outputs among the other inputs of a micro-batch. These functions take them out."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ... import trunk

# TRL passes these on to the model.
MODEL_INPUTS = (
    "pixel_values",
    "image_grid_thw",
    "pixel_attention_mask",
    "spatial_shapes",
    "image_sizes",
    "image_position_ids",
    "token_type_ids",
    "mm_token_type_ids",
)


def model_inputs_in(inputs: Mapping[str, Any]) -> dict[str, Tensor]:
    return {name: inputs[name] for name in MODEL_INPUTS if inputs.get(name) is not None}


def media_of(config: Any, input_ids: Tensor, attention_mask: Tensor, inputs: Mapping[str, Any]) -> trunk.Media | None:
    return trunk.read_media(config, input_ids, attention_mask, model_inputs_in(inputs))


def media_of_a_microbatch(config: Any, inputs: Mapping[str, Any]) -> trunk.Media | None:
    if not model_inputs_in(inputs):
        return None
    input_ids = torch.cat([inputs["prompt_ids"], inputs["completion_ids"]], 1)
    attention_mask = torch.cat([inputs["prompt_mask"], inputs["completion_mask"]], 1)
    return media_of(config, input_ids, attention_mask, inputs)


def cannot_be_split(media: trunk.Media | None) -> bool:
    return media is not None and media.obstacle is not None
