"""A rollout holds the rows that TRL generated at one time, as one table from which micro-batches are cut anew."""

import functools
from collections.abc import Iterable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import trunk
from .inputs import ABOUT_IMAGES, SUPPORT, media_of_rows

Inputs = dict[str, Any]  # a micro-batch, as TRL's loss takes it
MEDIA = "packed_media"  # the key under which a micro-batch's images travel in its inputs


def trained_tokens(inputs: Inputs) -> Tensor:
    """Returns a [B,T] mask of the completions without their padding and their tools' outputs."""
    return (inputs["completion_mask"] * inputs.get("tool_mask", 1)).bool()


def ids_and_mask(inputs: Inputs) -> tuple[Tensor, Tensor]:
    """Returns the `input_ids` and the `attention_mask` that TRL gives the model."""
    input_ids = torch.cat([inputs["prompt_ids"], inputs["completion_ids"]], 1)
    return input_ids, torch.cat([inputs["prompt_mask"], inputs["completion_mask"]], 1)


def as_a_batch(inputs: Inputs) -> trunk.Batch:
    input_ids, attention_mask = ids_and_mask(inputs)
    return trunk.Batch(
        input_ids=input_ids,
        response_mask=trained_tokens(inputs),
        attention_mask=attention_mask,
        support=inputs.get(SUPPORT),
        own_positions=True,
        media=inputs.get(MEDIA),
    )


def _has_one_entry_for_each_row(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dim() > 0


def _is_a_scalar(value: Any) -> bool:
    return isinstance(value, int | float) or (isinstance(value, Tensor) and value.dim() == 0)


def _join(name: str, parts: list[Tensor]) -> Tensor:
    """Joins one column of TRL's micro-batches, each of which TRL has trimmed to its own longest completion."""
    if parts[0].dim() == 1:
        return torch.cat(parts)
    width = max(part.shape[1] for part in parts)
    fill = -1 if name == SUPPORT else 0
    later_axes = (0, 0) * (parts[0].dim() - 2)
    return torch.cat([F.pad(part, (*later_axes, 0, width - part.shape[1]), value=fill) for part in parts])


class Rollout:
    """`batches` are TRL's own micro-batches, which have equally many rows. Rows are numbered through all of them."""

    def __init__(self, batches: list[Inputs], media: list[trunk.Media | None], needs_trl_forward: bool) -> None:
        self.batches = batches
        self.media = media  # of each micro-batch
        self.needs_trl_forward = needs_trl_forward  # on some rank
        self.rows_per_batch = len(batches[0]["prompt_ids"])
        self.width = max(batch["completion_ids"].shape[1] for batch in batches)
        self.width_with_prompts = batches[0]["prompt_ids"].shape[1] + self.width

    def rows_of(self, batches: Iterable[int]) -> list[int]:
        return [batch * self.rows_per_batch + row for batch in batches for row in range(self.rows_per_batch)]

    def take(self, rows: list[int]) -> Inputs:
        """Returns a micro-batch of these rows. If they form one of TRL's own, it is a shallow copy of that one."""
        batch = rows[0] // self.rows_per_batch
        if rows == self.rows_of([batch]):
            return self.batches[batch] | {MEDIA: self.media[batch]}
        scalars = {name: value for name, value in self.batches[0].items() if _is_a_scalar(value)}
        media = media_of_rows(self.media, self.rows_per_batch, rows, self.width_with_prompts)
        return scalars | {name: column[rows] for name, column in self._columns.items()} | {MEDIA: media}

    @functools.cached_property
    def _columns(self) -> dict[str, Tensor]:
        names = [name for name, value in self.batches[0].items() if _has_one_entry_for_each_row(value)]
        return {
            name: _join(name, [batch[name] for batch in self.batches]) for name in names if name not in ABOUT_IMAGES
        }


class TokenTable:
    """Holds one number for each completion token of a rollout. Rows that were never written hold NaN."""

    def __init__(self, rollout: Rollout) -> None:
        shape = (len(rollout.batches) * rollout.rows_per_batch, rollout.width)
        self._values = rollout.batches[0]["completion_ids"].new_full(shape, torch.nan, dtype=torch.float32)

    def write(self, rows: list[int], values: Tensor, was_scored: Tensor) -> None:
        """Stores [B,T] values for those of the rows that the [B] mask `was_scored` marks."""
        padded = F.pad(values.detach().to(self._values), (0, self._values.shape[1] - values.shape[1]))
        self._values[rows] = padded.where(was_scored[:, None].to(padded.device), torch.nan)

    def read(self, rows: list[int], width: int) -> Tensor:
        return self._values[rows, :width]
