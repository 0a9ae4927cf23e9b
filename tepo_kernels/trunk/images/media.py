"""This module splits what a processor returns for a whole batch into single images, each with its placeholders."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._op.transfers import read_together, upload
from .equality import first_equal_of_each

ModelInputs = Mapping[str, Any]

# These inputs have one entry for each image. So has `pixel_values`, unless it has a row for each patch of a grid.
_FOR_EACH_IMAGE = ("image_grid_thw", "image_sizes", "image_position_ids", "pixel_attention_mask", "spatial_shapes")
TOKEN_TYPES = ("token_type_ids", "mm_token_type_ids")
_READ_BY_THE_HOST = ("image_grid_thw", *TOKEN_TYPES)

# In the tree, an image's placeholders get an id above any vocabulary.
_FIRST_IMAGE_KEY = 1 << 30


class Image(NamedTuple):
    inputs: dict[str, Tensor]  # `pixel_values` and its companions, as for a batch of this one image
    row: int
    columns: np.ndarray  # of its placeholders


class _CannotSplit(Exception):
    """The inputs may be right, but we cannot tell which of them belong to which row."""


class Media:
    """Holds the inputs of a [B,L] batch other than its ids, its mask and its positions.

    Attributes:
        images: The images in the order of their placeholders.
        token_types: The names of the inputs that mark the placeholders.
        obstacle: Why the inputs cannot be split by row, if they cannot. The batch must then run as it is, on `given`.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        images: list[Image],
        token_types: Iterable[str],
        obstacle: str | None = None,
        given: ModelInputs | None = None,
    ) -> None:
        self.images = images
        self.token_types = tuple(token_types)
        self.obstacle = obstacle
        self.given = dict(given or {})
        self.image_at = np.full(shape, -1)  # for each token: the index of its image
        self._images_of_row: dict[int, list[Image]] = {}
        for index, image in enumerate(images):
            self.image_at[image.row, image.columns] = index
            self._images_of_row.setdefault(image.row, []).append(image)

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """Returns [B,L] numbers that are 0 on text, and equal on two placeholders only if their images are equal.

        Images with nothing between them count as one, since a model may let them attend to each other.
        """
        contents = first_equal_of_each([image.inputs for image in self.images])
        keys = np.zeros(self.image_at.shape, np.int64)
        key_of_contents: dict[tuple[int, ...], int] = {}
        for row, start, stop in runs(self.image_at >= 0):
            in_the_run = tuple(contents[index] for index in np.unique(self.image_at[row, start:stop]))
            keys[row, start:stop] = key_of_contents.setdefault(in_the_run, _FIRST_IMAGE_KEY + len(key_of_contents))
        return keys

    def inputs_for(self, tokens: np.ndarray, device: torch.device) -> dict[str, Tensor] | None:
        """Returns the inputs for these indices into the flattened batch, or None if they have only part of an image."""
        image_at = self.image_at.take(tokens)
        indices, first_places, counts = np.unique(image_at[image_at >= 0], return_index=True, return_counts=True)
        if any(count != len(self.images[index].columns) for index, count in zip(indices, counts, strict=True)):
            return None

        inputs = _joined([self.images[index].inputs for index in indices[first_places.argsort()]], device)
        return inputs | {name: upload((image_at >= 0).astype(np.int64), device) for name in self.token_types}

    @classmethod
    def of_rows(cls, sources: "list[tuple[Media | None, int]]", width: int) -> "Media":
        """Returns the media of a new batch, each of whose rows is the given row of another batch."""
        images = []
        token_types: dict[str, None] = {}
        for row, (media, source_row) in enumerate(sources):
            if media is not None:
                images += [image._replace(row=row) for image in media._images_of_row.get(source_row, [])]
                token_types |= dict.fromkeys(media.token_types)
        return cls((len(sources), width), images, token_types)

    def take(self, rows: Iterable[int]) -> "Media":
        return Media.of_rows([(self, row) for row in rows], width=self.image_at.shape[1])

    def all_inputs(self, device: torch.device) -> dict[str, Any]:
        """Returns the inputs for the batch as it is."""
        return self.given or self.inputs_for(np.arange(self.image_at.size).reshape(self.image_at.shape), device) or {}


def _joined(images: list[dict[str, Tensor]], device: torch.device) -> dict[str, Tensor]:
    """Returns the inputs of a batch of these images. It is empty if there are none."""
    inputs = {}
    for name in images[0] if images else ():
        parts = [image[name] for image in images]
        if len({part.device for part in parts}) > 1:  # The model's sample image is kept on the CPU.
            parts = [upload(part, device) for part in parts]
        inputs[name] = upload(torch.cat(parts), device)
    return inputs


def runs(mask: np.ndarray) -> list[tuple[int, int, int]]:
    """Returns the row, the first column and the end of each run of true values."""
    steps = np.diff(mask.astype(np.int8), axis=1, prepend=0, append=0)
    rows, starts = np.nonzero(steps == 1)
    _, stops = np.nonzero(steps == -1)
    return list(zip(rows.tolist(), starts.tolist(), stops.tolist(), strict=True))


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
        return Media(ids.shape, [], (), obstacle=str(error), given=given)
    return media


def _is_absent(value: Any) -> bool:
    return value is None or (isinstance(value, Tensor) and not value.numel())


def _images(config: Any, ids: np.ndarray, given: dict[str, Any]) -> list[Image]:
    for name, value in given.items():
        if name not in ("pixel_values", *_FOR_EACH_IMAGE, *TOKEN_TYPES) or not isinstance(value, Tensor):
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
    pixels = _pixels_of_each_image(given["pixel_values"], companions.get("image_grid_thw"))
    for name, value in companions.items():
        if len(value) != len(pixels):
            raise _CannotSplit(f"{name} does not have one entry for each image")

    rows, columns = np.nonzero(ids == placeholder)
    counts = _placeholders_of_each_image(config, len(pixels), companions, ids == placeholder)
    if sum(counts) != len(rows):
        raise ValueError(
            f"input_ids holds {len(rows):,} image placeholders, but the {len(pixels):,} images in pixel_values need "
            f"{sum(counts):,}. A prompt may have been cut short, or a response may hold the placeholder's id."
        )

    images = []
    edges = np.cumsum([0, *counts])
    for index, (first, stop) in enumerate(itertools.pairwise(edges)):
        if first == stop or rows[first] != rows[stop - 1]:
            raise _CannotSplit("an image's placeholders do not lie in one row")
        inputs = {"pixel_values": pixels[index]} | {name: value[index, None] for name, value in companions.items()}
        images.append(Image(inputs, int(rows[first]), columns[first:stop]))
    return images


def _pixels_of_each_image(pixel_values: Tensor, grids: Tensor | None) -> tuple[Tensor, ...]:
    if grids is None:
        return pixel_values.split(1)
    patches = grids.prod(1).tolist()
    if sum(patches) != len(pixel_values):
        raise ValueError(f"pixel_values has {len(pixel_values):,} patches, but image_grid_thw has {sum(patches):,}.")
    return pixel_values.split(patches)


def _placeholders_of_each_image(config: Any, count: int, companions: dict[str, Tensor], mask: np.ndarray) -> list[int]:
    """Takes the counts from the config where it has them, and otherwise from the placeholders themselves."""
    merge_size = getattr(getattr(config, "vision_config", None), "spatial_merge_size", None)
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
