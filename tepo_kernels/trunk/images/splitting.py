"""This module splits what a processor returns for a whole batch into single images, each with its placeholders.

A model puts the features of its images in the place of the placeholders, both in their order. So it is enough to know
how many placeholders each image has.
"""

import itertools
import weakref
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compat import torch_internals
from ..._op.transfers import read_together
from .media import TOKEN_TYPES, Image, Media, ModelInputs, runs

# These inputs have one entry for each image. So has `pixel_values`, unless it has a row for each patch of a grid.
_FOR_EACH_IMAGE = ("image_grid_thw", "image_sizes", "image_position_ids", "pixel_attention_mask", "spatial_shapes")
IMAGE_INPUTS = ("pixel_values", *_FOR_EACH_IMAGE, *TOKEN_TYPES)
_READ_BY_THE_HOST = ("image_grid_thw", "image_sizes", *TOKEN_TYPES)

# We do not split these inputs, but know that they name no column of the batch.
_VIDEO_INPUTS = ("pixel_values_videos", "video_grid_thw", "second_per_grid_ts", "video_position_ids")
_AUDIO_INPUTS = ("input_features", "input_features_mask", "feature_attention_mask")


class _CannotSplit(Exception):
    """The inputs may be right, but we cannot tell which of them belong to which row."""


def read_media(
    config: Any, input_ids: Tensor, attended: Tensor | None, model_inputs: ModelInputs | None
) -> Media | None:
    """Returns None if there are no inputs. Raises an error if the pixels do not match the placeholders."""
    if model_inputs is None:
        return None
    if not isinstance(model_inputs, Mapping):
        raise TypeError(f"model_inputs is a {type(model_inputs).__name__}, but must map names to the model's inputs.")
    for name in ("input_ids", "attention_mask", "position_ids", "labels"):
        if name in model_inputs:
            raise ValueError(f"model_inputs holds {name}; keep only the processor's other outputs in it.")

    given = {name: value for name, value in model_inputs.items() if not _is_absent(value)}
    if not given:
        return None
    small = [name for name in _READ_BY_THE_HOST if isinstance(given.get(name), Tensor)]
    cpu_ids, *values = read_together([input_ids, *(given[name] for name in small)])
    readable = given | dict(zip(small, values, strict=True))
    ids = cpu_ids.numpy()
    try:
        images = _images(config, ids, readable)
        media = Media(ids.shape, images, [name for name in TOKEN_TYPES if name in given], given=given)
        _check_the_marks(media, readable, config, attended)
    except _CannotSplit as error:
        follows_its_tokens = _follows_its_tokens(config, cpu_ids, attended, given)
        return Media(ids.shape, [], (), str(error), given, follows_its_tokens)
    return media


# This holds the last step that `read_media_once` has read, for as long as all its tensors are alive elsewhere.
_last_step: dict[Hashable, tuple[Media | None, list[Any]]] = {}


def _shows_its_changes(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_inference() and not value.requires_grad


def read_media_once(config: Any, input_ids: Tensor, model_inputs: ModelInputs | None) -> Media | None:
    """Is like `read_media`, but does not read the same tensors again for each of a step's micro-batches."""
    named = {"": input_ids, **model_inputs} if isinstance(model_inputs, Mapping) else {}
    tensors = {name: value for name, value in named.items() if value is not None}
    if not tensors or not all(map(_shows_its_changes, tensors.values())):
        return read_media(config, input_ids, None, model_inputs)

    key = id(config), *((name, id(each), torch_internals.version_of(each)) for name, each in tensors.items())
    entry = _last_step.get(key)
    if entry is None:
        # An alias shares the memory and does not keep the caller's tensor alive, whose end frees this entry.
        aliases = {name: each.detach() for name, each in tensors.items() if name}
        watchers = [weakref.ref(each, lambda _: _last_step.pop(key, None)) for each in tensors.values()]
        entry = read_media(config, input_ids, None, aliases), watchers
        _last_step.clear()
        _last_step[key] = entry
    return entry[0]


def _follows_its_tokens(config: Any, ids: Tensor, attended: Tensor | None, given: dict[str, Any]) -> bool:
    if attended is None or not set(given) <= {*IMAGE_INPUTS, *_VIDEO_INPUTS, *_AUDIO_INPUTS}:
        return False
    if any(getattr(given[name], "shape", None) != ids.shape for name in TOKEN_TYPES if name in given):
        return False
    hidden_ids = ids[~attended.cpu()]
    return not any((hidden_ids == token).any() for token in placeholder_ids(config).values())


def placeholder_ids(config: Any) -> dict[str, int]:
    """Returns the id that stands for each medium that the model takes, such as "image"."""
    ids = {medium: getattr(config, f"{medium}_token_id", None) for medium in ("image", "video", "audio")}
    return {medium: token for medium, token in ids.items() if isinstance(token, int)}


def _is_absent(value: Any) -> bool:
    return value is None or (isinstance(value, Tensor) and not value.numel())


def _images(config: Any, ids: np.ndarray, given: dict[str, Any]) -> list[Image]:
    for name, value in given.items():
        if name not in IMAGE_INPUTS or not isinstance(value, Tensor):
            raise _CannotSplit(f"{name} cannot be split by row")
        if value.requires_grad:
            raise _CannotSplit(f"{name} needs a gradient for each copy")
    companions = {name: given[name] for name in _FOR_EACH_IMAGE if name in given}
    if "pixel_values" not in given:
        if companions:
            raise ValueError(f"model_inputs holds {next(iter(companions))}, but no pixel_values.")
        return []

    placeholder = getattr(config, "image_token_id", None)
    if not isinstance(placeholder, int):
        raise _CannotSplit("the model's config has no image_token_id")
    if _is_stacked_by_row(given["pixel_values"], companions):
        return _tiles(config, ids == placeholder, given["pixel_values"], companions)
    pixels = _pixels_of_each_image(given["pixel_values"], companions.get("image_grid_thw"))
    for name, value in companions.items():
        if len(value) != len(pixels):
            raise _CannotSplit(f"{name} does not have one entry for each image")

    counts = _placeholders_of_each_image(config, len(pixels), companions, ids == placeholder)
    inputs = [
        {"pixel_values": own} | {name: value[index, None] for name, value in companions.items()}
        for index, own in enumerate(pixels)
    ]
    return _with_their_placeholders(inputs, counts, ids == placeholder)


def _with_their_placeholders(inputs: list[dict[str, Tensor]], counts: list[int], mask: np.ndarray) -> list[Image]:
    rows, columns = np.nonzero(mask)
    if sum(counts) != len(rows):
        raise ValueError(
            f"input_ids holds {len(rows):,} image placeholders, but the {len(inputs):,} images in pixel_values need "
            f"{sum(counts):,}. A prompt may have been cut short, or a response may hold the placeholder's id."
        )

    images = []
    for own, (first, stop) in zip(inputs, itertools.pairwise(np.cumsum([0, *counts])), strict=True):
        if first == stop or rows[first] != rows[stop - 1]:
            raise _CannotSplit("an image's placeholders do not lie in one row")
        images.append(Image(own, int(rows[first]), columns[first:stop]))
    return images


def _is_stacked_by_row(pixel_values: Tensor, companions: dict[str, Tensor]) -> bool:
    """Says whether the pixels may be [rows,tiles,channels,height,width]. With sizes, the first axis has images."""
    return pixel_values.dim() == 5 and set(companions) <= {"pixel_attention_mask"}


def _tiles(config: Any, mask: np.ndarray, pixel_values: Tensor, companions: dict[str, Tensor]) -> list[Image]:
    """Idefics and SmolVLM encode each tile as an image of its own, and drop the tiles of zeros that pad a row."""
    if any(value.shape[:2] != pixel_values.shape[:2] for value in companions.values()):
        raise _CannotSplit("pixel_attention_mask does not have one entry for each tile")
    (is_real,) = read_together([pixel_values.flatten(2).any(2)])
    stacked = {"pixel_values": pixel_values} | companions
    inputs = [
        {name: value[row, tile, None, None] for name, value in stacked.items()}
        for row, tile in is_real.nonzero().tolist()
    ]
    return _with_their_placeholders(inputs, [_placeholders_of_a_tile(config, pixel_values)] * len(inputs), mask)


def _placeholders_of_a_tile(config: Any, pixel_values: Tensor) -> int:
    latents = getattr(getattr(config, "perceiver_config", None), "resampler_n_latents", None)
    if isinstance(latents, int):
        return latents
    if not isinstance(getattr(config, "scale_factor", None), int):
        raise _CannotSplit("the model's config does not say how many placeholders a tile of pixel_values has")
    height, width = pixel_values.shape[-2:]
    patch_size = config.vision_config.patch_size
    return int((height // patch_size) * (width // patch_size) // config.scale_factor**2)


def _pixels_of_each_image(pixel_values: Tensor, grids: Tensor | None) -> tuple[Tensor, ...]:
    if grids is None:
        return pixel_values.split(1)
    patches = grids.prod(1).tolist()
    if sum(patches) != len(pixel_values):
        raise ValueError(f"pixel_values has {len(pixel_values):,} patches, but image_grid_thw has {sum(patches):,}.")
    return pixel_values.split(patches)


def _placeholders_of_each_image(config: Any, count: int, companions: dict[str, Tensor], mask: np.ndarray) -> list[int]:
    """Takes the counts from the config where it has them, and otherwise from the placeholders themselves."""
    vision_config: Any = getattr(config, "vision_config", None)
    if "image_sizes" in companions and getattr(vision_config, "model_type", None) == "pixtral":
        pixels_of_a_token = vision_config.patch_size * getattr(config, "spatial_merge_size", 1)
        return list((companions["image_sizes"] // pixels_of_a_token).prod(1).tolist())
    merge_size = getattr(vision_config, "spatial_merge_size", None)
    if "image_grid_thw" in companions and isinstance(merge_size, int):
        return list((companions["image_grid_thw"].prod(1) // merge_size**2).tolist())
    if not companions and isinstance(getattr(config, "mm_tokens_per_image", None), int):
        return [config.mm_tokens_per_image] * count

    total = int(mask.sum())
    if not companions and total and total % count == 0:  # Images of one size have equally many.
        return [total // count] * count
    lengths = [stop - start for _, start, stop in runs(mask)]
    if companions and len(lengths) == count:
        return lengths
    raise _CannotSplit(f"its {total:,} image placeholders cannot be assigned to its {count:,} images")


def _check_the_marks(media: Media, readable: dict[str, Any], config: Any, attended: Tensor | None) -> None:
    is_a_placeholder = torch.from_numpy(media.image_at >= 0)
    for name in media.token_types:
        types = readable[name]
        if not hasattr(config, "image_token_id") or not types.long().equal(is_a_placeholder.long()):
            raise _CannotSplit(f"{name} marks something other than the images")
    if attended is not None and not attended.cpu()[is_a_placeholder].all():
        raise _CannotSplit("attention_mask hides an image")
