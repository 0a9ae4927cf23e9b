"""A sample is one of a caller's images with the few tokens around it.

The trial builds its rows from it. A rank that has no image runs it too, if other ranks would otherwise wait for this
one in the vision tower.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .media import Image, Media

_TOKENS_BEFORE = 8
_TOKENS_AFTER = 1  # the mark that ends an image


class ImageSample(NamedTuple):
    ids: list[int]
    columns: np.ndarray  # of the placeholders among those ids
    inputs: dict[str, Tensor]  # on the CPU
    token_types: tuple[str, ...]

    @classmethod
    def of(cls, media: Media | None, ids: Tensor, attended: Tensor) -> "ImageSample | None":
        """Takes the smallest image of a batch, whose [B,L] ids and mask are on the CPU."""
        if media is None or not media.images:
            return None
        inputs, row, columns = min(media.images, key=lambda image: len(image.columns))

        is_text = attended[row].numpy() & (media.image_at[row] < 0)
        start = int(columns[0])
        while start > max(columns[0] - _TOKENS_BEFORE, 0) and is_text[start - 1]:
            start -= 1
        stop = int(columns[-1]) + 1
        stop += int(is_text[stop : stop + _TOKENS_AFTER].sum())

        # A copy does not keep the pixels of the whole batch alive.
        copies = {name: tensor.to("cpu", copy=True) for name, tensor in inputs.items()}
        return cls(ids[row, start:stop].tolist(), columns - start, copies, media.token_types)

    def in_row(self, row: int) -> Image:
        """Returns the image for a row that starts with the sample's ids."""
        return Image(self.inputs, row, self.columns)
