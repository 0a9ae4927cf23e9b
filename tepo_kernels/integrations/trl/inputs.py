"""This module accounts for each argument that TRL gives to its own forward pass. None of them is ever dropped."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from ... import trunk

SUPPORT = "sampling_mask"

# TRL 1.20 passes a processor's outputs, with these counts that tell it how to cut them.
_COUNTS = ("num_images", "num_tiles")

# TRL 1.21 passes a list of images for each row, and runs the processor for each forward pass.
_IMAGES = "images"

ABOUT_IMAGES = (*trunk.IMAGE_INPUTS, *_COUNTS, _IMAGES)

Processor = Callable[[list[Any], Tensor], Mapping[str, Tensor]]  # It takes each row's images, and the rows' ids.


def media_of_each_chunk(
    config: Any,
    input_ids: Tensor,
    attention_mask: Tensor,
    arguments: Mapping[str, Any],
    chunks: list[slice],
    process: Processor,
) -> list[trunk.Media | None]:
    """Returns the images of each chunk of rows. A result that has a `reason` needs TRL's own forward pass."""
    given = {name: value for name, value in arguments.items() if value is not None and name != SUPPORT}
    unknown = [name for name in given if name not in ABOUT_IMAGES]
    if unknown:
        return [trunk.Media(input_ids.shape, [], (), f"it does not know the input {unknown[0]}")] * len(chunks)

    outputs = {name: value for name, value in given.items() if name in trunk.IMAGE_INPUTS}
    if _IMAGES not in given:
        media = trunk.read_media(config, input_ids, attention_mask, outputs)
        if media is None or media.reason or len(chunks) == 1:
            return [media] * len(chunks)
        return [media.take(range(len(input_ids))[rows]) for rows in chunks]

    results = []
    for rows in chunks:
        # A whole rollout's pixels wait on the host, since TRL keeps only one micro-batch's on the device.
        processed = process(given[_IMAGES][rows], input_ids[rows])
        on_the_host = {name: value.cpu() if isinstance(value, Tensor) else value for name, value in processed.items()}
        results.append(trunk.read_media(config, input_ids[rows], attention_mask[rows], outputs | on_the_host))
    return results


def media_of_rows(all_media: list[trunk.Media | None], size: int, rows: list[int], width: int) -> trunk.Media | None:
    """Takes the media of chunks of `size` rows. No pixels are copied until the trunk knows which are distinct."""
    chunk = all_media[rows[0] // size]
    is_a_chunk = chunk is not None and rows[0] % size == 0 and rows == [*range(rows[0], rows[0] + len(chunk.image_at))]
    if is_a_chunk or not any(all_media):
        return chunk
    return trunk.Media.of_rows([(all_media[row // size], row % size) for row in rows], width)


def why_not_the_trunk(all_media: list[trunk.Media | None]) -> str | None:
    return next((media.reason for media in all_media if media is not None and media.reason), None)
