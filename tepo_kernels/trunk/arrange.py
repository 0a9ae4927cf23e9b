"""This module turns a batch into the request for one forward pass, in the fastest layout that is exact for it."""

import torch
from torch import Tensor

from . import caveats
from .batch import Batch
from .model.forward import Request, RouterLoss
from .model.prepared import PreparedModel
from .plan import layout
from .plan.layout import Layout, Rows
from .plan.mode import Mode


def request_for(model: PreparedModel, batch: Batch, scored: Tensor, router_loss: RouterLoss | None) -> Request:
    """`scored` is a [B,L] mask on the CPU. A router loss needs all attended tokens to run, scored or not."""
    also_needed = None if router_loss is None else batch.attended
    needs_nothing = not scored.any() and (also_needed is None or not also_needed.any())
    if needs_nothing and (model.skips_rows or not len(scored)):
        return _placeholder(model, batch, router_loss)

    given_positions = _positions_of_the_padded_pass(model, batch)
    width = batch.input_ids.shape[1]
    longest_position = width - 1
    if given_positions is not None and model.rotary.paths:
        longest_position = int(given_positions.max())

    if model.mode is Mode.WHOLE or not batch.can_be_rearranged or caveats.depends_on_its_width(model, batch):
        inputs = model.lm.inputs(batch.input_ids, batch.attention_mask, given_positions)
        return Request(layout.whole(batch.attended, scored), inputs, width, longest_position, router_loss)

    rows = Rows(batch.cpu_ids, batch.attended, _known_positions(model, batch))
    drop_padding = rows.can_drop_padding(scored)
    if drop_padding:
        caveats.warn_if_padding_matters(model, batch)
    else:
        caveats.warn_if_samples_are_packed(model, batch)

    mode = Mode.PADDED if model.mode is Mode.FLAT and not drop_padding else model.mode
    plan = layout.packed(rows, scored, mode, drop_padding, also_needed)

    # Given a mask, even one of ones, transformers does not read the ends of samples into the positions.
    needs_a_mask = drop_padding or batch.attention_mask is not None
    inputs = model.lm.inputs(
        rows.ids.take(plan.tokens).to(batch.device),
        plan.attended.to(batch.device, torch.long) if needs_a_mask else None,
        _positions_in(plan, rows, model, batch, drop_padding),
    )
    return Request(plan, inputs, width, longest_position, router_loss)


def _placeholder(model: PreparedModel, batch: Batch, router_loss: RouterLoss | None) -> Request:
    """Runs two tokens and scores neither, so that every parameter still gets a gradient and every rank its pass."""
    attended = batch.attended.new_ones(1, 2)
    inputs = model.lm.inputs(batch.input_ids.new_zeros(1, 2), attended.to(batch.device), None)
    return Request(layout.whole(attended, ~attended), inputs, 2, 1, router_loss)


def _positions_of_the_padded_pass(model: PreparedModel, batch: Batch) -> Tensor | None:
    """Returns the `position_ids` that the model gets if the batch runs as it is."""
    if batch.position_ids is not None:
        return batch.position_ids
    mask = batch.attention_mask
    if mask is None or batch.own_positions or not batch.can_be_rearranged or not model.lm.takes_counted_positions:
        return None
    return (mask.long().cumsum(1) - 1).clamp(min=0)


def _known_positions(model: PreparedModel, batch: Batch) -> Tensor | None:
    """Returns every token's position as [B,L] on the CPU, or None if only the model knows them."""
    shape = batch.input_ids.shape
    if batch.position_ids is not None:
        return batch.position_ids.cpu().expand(shape)
    if not batch.own_positions or model.counts_padding is False:
        return batch.attended.cumsum(1) - 1
    if model.counts_padding:
        return torch.arange(shape[1], device="cpu").expand(shape)
    return None


def _positions_in(plan: Layout, rows: Rows, model: PreparedModel, batch: Batch, drop_padding: bool) -> Tensor | None:
    """Returns the `position_ids` for a packed layout, or None where the model's own numbering is right."""
    if rows.positions is None:
        return None
    positions = rows.positions.take(plan.tokens).clamp(min=0)

    starts_at_zero = plan.mode is not Mode.FLAT and not positions[:, 0].any()
    if batch.position_ids is not None:
        is_asked_for = model.lm.takes_positions
    else:
        is_asked_for = not batch.own_positions and not drop_padding and model.lm.takes_counted_positions
    return None if starts_at_zero and not is_asked_for else positions.to(batch.device)
