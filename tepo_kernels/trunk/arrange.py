"""This module turns a batch into the request for one forward pass, in the fastest layout that is exact for it."""

import dataclasses

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._op.transfers import upload
from . import caveats
from .batch import Batch
from .images import Media
from .images.media import runs
from .model import vision
from .model.forward import Request, RouterLoss
from .model.prepared import PreparedModel
from .plan import layout
from .plan.layout import Layout, Rows
from .plan.mode import Mode


def request_for(
    model: PreparedModel, batch: Batch, scored: Tensor, router_loss: RouterLoss | None, mode: Mode
) -> Request:
    """`scored` is a [B,L] mask on the CPU. A router loss needs all attended tokens to run, scored or not."""
    also_needed = None if router_loss is None else batch.attended
    needs_nothing = not scored.any() and (also_needed is None or not also_needed.any())
    if needs_nothing and (model.skips_rows or not len(scored)):
        return _placeholder(model, batch, router_loss)
    return _request(model, batch, scored, also_needed, router_loss, mode)


def request_with_an_image(
    model: PreparedModel, batch: Batch, scored: Tensor, router_loss: RouterLoss | None, mode: Mode
) -> Request:
    """Is like `request_for`, but also runs the model's sample image in a row of its own, on which nothing depends."""
    sample = model.image_sample
    assert sample is not None
    rows, width = batch.cpu_ids.shape
    length = len(sample.ids)
    extra_columns = max(length - width, 0)

    def extended(table: Tensor, last_row: Tensor) -> Tensor:
        table = F.pad(table.expand(rows, width), (0, extra_columns, 0, 1))
        table[-1, :length] = last_row
        return table

    ones = torch.ones(length, dtype=torch.bool, device="cpu")
    ids = extended(batch.cpu_ids, torch.tensor(sample.ids, device="cpu"))
    attended = extended(batch.attended, ones)
    scored = extended(scored, ~ones)
    positions = None
    if batch.cpu_positions is not None:
        positions = upload(extended(batch.cpu_positions, torch.arange(length, device="cpu")), batch.device)
    images = [*(batch.media.images if batch.media else ()), sample.in_row(rows)]
    media = Media(ids.shape, images, sample.token_types)
    larger = Batch(
        upload(ids, batch.device),
        upload(scored, batch.device),
        upload(attended, batch.device),
        positions,
        None,
        batch.own_positions,
        media,
    )

    also_needed = extended(batch.attended & (router_loss is not None), ones)
    request = _request(model, larger, scored, also_needed, router_loss, mode)
    without_the_sample = request.layout._replace(places=request.layout.places[:-length])  # for a router loss
    return dataclasses.replace(request, layout=without_the_sample)


def _request(
    model: PreparedModel,
    batch: Batch,
    scored: Tensor,
    also_needed: Tensor | None,
    router_loss: RouterLoss | None,
    mode: Mode,
) -> Request:
    given_positions = _positions_of_the_padded_pass(model, batch)
    width = batch.input_ids.shape[1]
    longest_position = width - 1
    if given_positions is not None and model.rotary.paths:
        longest_position = int(given_positions.max())

    if mode is not Mode.WHOLE and not caveats.must_run_as_it_is(model, batch):
        packed = _packed(model, batch, scored, also_needed, mode)
        if packed is not None:
            plan, inputs = packed
            return Request(plan, inputs, width, longest_position, router_loss, image_blocks=_image_blocks(batch, plan))

    positions = None if given_positions is None else upload(given_positions, batch.device)
    inputs = model.lm.inputs(batch.input_ids, batch.attention_mask, positions)
    if batch.media is not None:
        inputs |= batch.media.all_inputs(batch.device)
    return Request(layout.whole(batch.attended, scored), inputs, width, longest_position, router_loss)


def _packed(
    model: PreparedModel, batch: Batch, scored: Tensor, also_needed: Tensor | None, mode: Mode
) -> tuple[Layout, dict[str, Tensor]] | None:
    """Returns the layout and the model's inputs, or None if that layout would cut an image in two."""
    rows = Rows(batch.tree_ids, batch.attended, _known_positions(model, batch))
    drop_padding = rows.can_drop_padding(scored)
    if drop_padding:
        caveats.warn_if_padding_matters(model, batch)
    else:
        caveats.warn_if_samples_are_packed(model, batch)

    if mode is Mode.FLAT and not drop_padding:
        mode = Mode.PADDED
    plan = layout.packed(rows, scored, mode, drop_padding, also_needed)
    media_inputs = {} if batch.media is None else batch.media.inputs_for(plan.tokens.numpy(), batch.device)
    if media_inputs is None:
        return None

    # Given a mask, even one of ones, transformers does not read the ends of samples into the positions.
    needs_a_mask = drop_padding or batch.attention_mask is not None
    inputs = model.lm.inputs(
        upload(batch.cpu_ids.take(plan.tokens), batch.device),
        upload(plan.attended.long(), batch.device) if needs_a_mask else None,
        _positions_in(plan, rows, model, batch, drop_padding),
    )
    return plan, inputs | media_inputs


def _image_blocks(batch: Batch, plan: Layout) -> list[slice] | None:
    """Returns where the images are in a flat row, if the model is told that by token types."""
    if plan.mode is not Mode.FLAT or batch.media is None or not batch.media.token_types:
        return None
    tokens = plan.tokens.numpy()
    blocks: list[slice] = []
    for _, start, stop in runs(batch.media.image_at.take(tokens) >= 0):
        # One branch may end in an image where the next starts with another.
        new_branches = start + 1 + np.flatnonzero(np.diff(tokens[0, start:stop]) != 1)
        edges = [start, *new_branches.tolist(), stop]
        blocks += map(slice, edges, edges[1:])
    return blocks


def _placeholder(model: PreparedModel, batch: Batch, router_loss: RouterLoss | None) -> Request:
    """Runs two tokens and scores neither, so that every parameter still gets a gradient and every rank its pass."""
    attended = batch.attended.new_ones(1, 2)
    inputs = model.lm.inputs(batch.input_ids.new_zeros(1, 2), upload(attended, batch.device), None)
    return Request(layout.whole(attended, ~attended), inputs, 2, 1, router_loss, is_placeholder=True)


def flat_placeholder(model: PreparedModel, batch: Batch, router_loss: RouterLoss | None, tokens: int) -> Request:
    """Is like the usual placeholder, but can be cut into `tokens` pieces."""
    attended = batch.attended.new_ones(1, tokens)
    rows = Rows(batch.cpu_ids.new_zeros(1, tokens), attended, positions=None)
    plan = layout.packed(rows, ~attended, Mode.FLAT, drop_padding=True, also_needed=attended)
    inputs = model.lm.inputs(upload(rows.ids, batch.device), upload(attended, batch.device), None)
    return Request(plan, inputs, tokens, tokens - 1, router_loss, is_placeholder=True)


def _positions_of_the_padded_pass(model: PreparedModel, batch: Batch) -> Tensor | None:
    """Returns the `position_ids` that the model gets if the batch runs as it is. They are on the CPU."""
    if batch.cpu_positions is not None:
        return batch.cpu_positions
    if batch.media is not None and model.lm.numbers_images:
        if not model.lm.needs_positions_on_every_axis:
            return None
        axes = vision.positions_on_several_axes(model.lm, batch.cpu_ids, batch.attended, batch.media)
        if axes is not None:
            return axes

    is_numbered_by_the_model = batch.own_positions or not model.lm.takes_counted_positions
    if batch.attention_mask is None or is_numbered_by_the_model or not batch.can_be_rearranged:
        return None
    return (batch.attended.cumsum(1) - 1).clamp(min=0)


def _known_positions(model: PreparedModel, batch: Batch) -> Tensor | None:
    """Returns every token's position as [B,L] on the CPU, or None if only the model knows them."""
    shape = batch.input_ids.shape
    if batch.cpu_positions is not None:
        return batch.cpu_positions.expand(shape)
    if not batch.own_positions or model.counts_padding is False:
        return batch.attended.cumsum(1) - 1
    if model.counts_padding:
        return torch.arange(shape[1], device="cpu").expand(shape)
    return None


def _positions_in(plan: Layout, rows: Rows, model: PreparedModel, batch: Batch, drop_padding: bool) -> Tensor | None:
    """Returns the `position_ids` for a packed layout, or None where the model's own numbering is right."""
    if batch.position_ids is None:
        axes = vision.positions_on_several_axes(model.lm, batch.cpu_ids, batch.attended, batch.media)
        if axes is not None:
            return upload(axes.flatten(1)[:, plan.tokens], batch.device)
    if rows.positions is None:
        return None
    positions = rows.positions.take(plan.tokens).clamp(min=0)

    starts_at_zero = plan.mode is not Mode.FLAT and not positions[:, 0].any()
    if batch.position_ids is not None:
        is_asked_for = model.lm.takes_positions
    else:
        is_asked_for = not batch.own_positions and not drop_padding and model.lm.takes_counted_positions
    return None if starts_at_zero and not is_asked_for else upload(positions, batch.device)
