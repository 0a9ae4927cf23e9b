"""verl keeps a processor's outputs apart for each row, which lets a row take its images along to another rank."""

from typing import Any

import numpy as np
import torch
from tensordict import TensorDict

from ... import trunk

# verl adds this to the processor's outputs, to count the operations.
_NOT_FOR_THE_MODEL = ("images_seqlens",)


def inputs_of_each_row(data: TensorDict) -> list[dict[str, Any]]:
    """A row without images gets an empty dict."""
    rows = []
    for entry in data.get("multi_modal_inputs", [None] * len(data)):
        inputs = entry if entry is None or isinstance(entry, dict) else entry.data
        rows.append({name: value for name, value in (inputs or {}).items() if name not in _NOT_FOR_THE_MODEL})
    return rows


def media_of_a_row(config: Any, ids: np.ndarray, inputs: dict[str, Any]) -> trunk.Media | None:
    return trunk.read_media(config, torch.tensor(ids)[None], None, inputs)


def with_keys_for_planning(ids: np.ndarray, media: trunk.Media | None) -> np.ndarray:
    """Puts a digest of each image in the place of its placeholders, which all ranks can compare."""
    if media is None or not media.images:
        return ids.astype(np.int32)  # They are sent to every rank.
    (digests,) = media.digests()
    return np.where(digests < 0, digests, ids)
