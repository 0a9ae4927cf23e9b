"""This module holds a batch's images, each with its placeholders, and joins those that a layout needs."""

import functools
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._op.transfers import upload
from .equality import first_equal_of_each

ModelInputs = Mapping[str, Any]

TOKEN_TYPES = ("token_type_ids", "mm_token_type_ids")

# In the tree, an image's placeholders get an id above any vocabulary.
_FIRST_IMAGE_KEY = 1 << 30


class Image(NamedTuple):
    inputs: dict[str, Tensor]  # `pixel_values` and its companions, as for a batch of this one image
    row: int
    columns: np.ndarray  # of its placeholders


class Media:
    """Holds the inputs of a [B,L] batch other than its ids, its mask and its positions.

    Attributes:
        images: The images in the order of their placeholders.
        token_types: The names of the inputs that mark the placeholders.
        reason: Why the inputs cannot be split by row, if they cannot. All rows must then run, on `given`.
        follows_its_tokens: Those inputs name no column, so the rows may lose their padding all the same.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        images: list[Image],
        token_types: Iterable[str],
        reason: str | None = None,
        given: ModelInputs | None = None,
        follows_its_tokens: bool = True,
    ) -> None:
        self.images = images
        self.token_types = tuple(token_types)
        self.reason = reason
        self.given = dict(given or {})
        self.follows_its_tokens = follows_its_tokens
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

    def digests(self) -> np.ndarray:
        """Is like `keys`, but its numbers are negative, and can be compared with those of another batch or rank."""
        digests = np.zeros(self.image_at.shape, np.int64)
        for row, start, stop in runs(self.image_at >= 0):
            digest = hashlib.sha256()
            for index in np.unique(self.image_at[row, start:stop]):
                for name, tensor in sorted(self.images[index].inputs.items()):
                    digest.update(f"{name} {tensor.dtype} {tensor.shape}".encode())
                    digest.update(tensor.cpu().flatten().contiguous().view(torch.uint8).numpy().data)
            digests[row, start:stop] = -1 - int.from_bytes(digest.digest()[:8], "big") // 2
        return digests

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

    def inputs_for_all_rows(self, tokens: Tensor, device: torch.device) -> dict[str, Any] | None:
        """Is like `inputs_for`, for a layout in which each row has all its attended tokens."""
        if not self.given:
            return self.inputs_for(tokens.numpy(), device)
        if len(tokens) != len(self.image_at) or not self.follows_its_tokens:
            return None
        types = {name: self.given[name] for name in TOKEN_TYPES if name in self.given}
        return self.given | {name: each.take(upload(tokens, each.device)) for name, each in types.items()}

    def image_blocks(self, tokens: np.ndarray) -> list[slice] | None:
        """Returns where the images are in a flat row of these [1,tokens], if token types tell the model that."""
        if not self.token_types:
            return None
        blocks: list[slice] = []
        for _, start, stop in runs(self.image_at.take(tokens) >= 0):
            # One branch may end in an image where the next starts with another.
            new_branches = start + 1 + np.flatnonzero(np.diff(tokens[0, start:stop]) != 1)
            edges = [start, *new_branches.tolist(), stop]
            blocks += map(slice, edges, edges[1:])
        return blocks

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
        inputs[name] = upload(torch.cat(_padded_alike(parts)), device)
    return inputs


def _padded_alike(parts: list[Tensor]) -> list[Tensor]:
    """A processor pads its images to the largest one with zeros, and these may come from several of its calls."""
    shapes = {part.shape[1:] for part in parts}
    if len(shapes) == 1:
        return parts
    largest = np.max(list(shapes), axis=0)
    padded = []
    for part in parts:
        missing = (largest - part.shape[1:]).tolist()
        padded.append(F.pad(part, [amount for count in reversed(missing) for amount in (0, count)]))
    return padded


def runs(mask: np.ndarray) -> list[tuple[int, int, int]]:
    """Returns the row, the first column and the end of each run of true values."""
    steps = np.diff(mask.astype(np.int8), axis=1, prepend=0, append=0)
    rows, starts = np.nonzero(steps == 1)
    _, stops = np.nonzero(steps == -1)
    return list(zip(rows.tolist(), starts.tolist(), stops.tolist(), strict=True))
