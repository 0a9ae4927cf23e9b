"""This module decides the `position_ids` of a batch, in whichever layout it runs."""

import functools

import torch
from torch import Tensor

from ..._op.transfers import upload
from ..batch import Batch
from ..model.prepared import PreparedModel
from ..plan.layout import Layout
from ..plan.mode import Mode
from .axes import positions_on_several_axes


class Numbering:
    """Holds the positions that a model gives to the tokens of a batch. All that it keeps is on the CPU."""

    def __init__(self, model: PreparedModel, batch: Batch) -> None:
        self.model = model
        self.batch = batch

    @functools.cached_property
    def known(self) -> Tensor | None:
        """This is every token's position as [B,L], or None if only the model knows them."""
        batch = self.batch
        shape = batch.input_ids.shape
        if batch.cpu_positions is not None:
            return batch.cpu_positions.expand(shape)
        if not batch.own_positions or self.model.counts_padding is False:
            return batch.attended.cumsum(1) - 1
        if self.model.counts_padding:
            return torch.arange(shape[1], device="cpu").expand(shape)
        return None

    @functools.cached_property
    def _axes(self) -> Tensor | None:
        batch = self.batch
        if batch.position_ids is not None:
            return None
        return positions_on_several_axes(self.model.lm, batch.cpu_ids, batch.attended, batch.media)

    @functools.cached_property
    def _of_the_padded_pass(self) -> Tensor | None:
        lm = self.model.lm
        batch = self.batch
        if batch.cpu_positions is not None:
            return batch.cpu_positions
        if batch.media is not None and lm.numbers_images:
            if not lm.needs_positions_on_every_axis:
                return None
            if self._axes is not None:
                return self._axes

        is_numbered_by_the_model = batch.own_positions or not lm.takes_counted_positions
        if batch.attention_mask is None or is_numbered_by_the_model or not batch.can_be_rearranged:
            return None
        return (batch.attended.cumsum(1) - 1).clamp(min=0)

    def position_ids(self, plan: Layout) -> Tensor | None:
        """Returns the model's input for this layout, on its device, or None where its own numbering is right."""
        positions = self._of_the_padded_pass if plan.mode is Mode.WHOLE else self._in_a_packed_layout(plan)
        return None if positions is None else upload(positions, self.batch.device)

    def _in_a_packed_layout(self, plan: Layout) -> Tensor | None:
        if self._axes is not None:
            return self._axes.flatten(1)[:, plan.tokens]
        if self.known is None:
            return None
        positions = self.known.take(plan.tokens).clamp(min=0)
        starts_at_zero = plan.mode is not Mode.FLAT and not positions[:, 0].any()
        is_asked_for = self.batch.position_ids is not None and self.model.lm.takes_positions
        return None if starts_at_zero and not is_asked_for else positions

    @functools.cached_property
    def rotary_groups(self) -> list[int] | None:
        """This gives each row's `group_of`, or is None if all rows get the frequencies of the batch's longest one."""
        model = self.model
        batch = self.batch
        if not model.rotary.paths or not model.packs or batch.own_positions or not batch.can_be_rearranged:
            return None
        positions = self.known if self._axes is None else self._axes.amax(0)
        assert positions is not None
        lengths = positions.where(batch.attended, 0).amax(1) + 1
        return list(map(model.rotary.group_of, lengths.tolist()))

    def longest_position(self, plan: Layout | None) -> int | Tensor:
        """Returns what `LengthDependentRotary.patches` takes, for a layout of this batch or for a placeholder."""
        width = self.batch.input_ids.shape[1]
        if not self.model.rotary.paths or not self.batch.input_ids.numel():
            return 0
        if self.rotary_groups is None:
            return width - 1 if self._of_the_padded_pass is None else int(self._of_the_padded_pass.max())
        if plan is None:
            return 0
        tokens = plan.tokens if plan.mode is Mode.FLAT else plan.tokens[:, :1]
        return torch.tensor(self.rotary_groups, device="cpu")[tokens // width]
