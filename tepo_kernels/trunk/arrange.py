"""This module turns a batch into the request for one forward pass, in the fastest layout that is exact for it."""

import dataclasses
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._op.transfers import upload
from . import caveats
from .batch import Batch
from .handover.loans import Loan
from .images import Media
from .model.prepared import PreparedModel
from .plan import layout
from .plan.layout import Layout, Rows
from .plan.mode import Mode
from .positions.numbering import Numbering
from .running.forward import Request, RouterLoss

_Arranged = tuple[Layout, dict[str, Any]]  # a layout, and the model's inputs for it


def request_for(
    model: PreparedModel,
    batch: Batch,
    scored: Tensor,
    router_loss: RouterLoss | None,
    mode: Mode,
    loan: Loan | None = None,
) -> Request:
    """`scored` is a [B,L] mask on the CPU. A router loss needs all attended tokens to run, scored or not."""
    also_needed = _also_needed(batch, router_loss, loan)
    needs_nothing = not scored.any() and (also_needed is None or not also_needed.any())
    # Another rank may be encoding a video or a sound, and would wait for this one in that encoder.
    has_other_media = batch.media is not None and batch.media.reason is not None
    if needs_nothing and ((model.skips_rows and not has_other_media) or not len(scored)):
        return _placeholder(model, batch, router_loss)
    return _request(model, batch, scored, also_needed, router_loss, mode, loan)


def _also_needed(batch: Batch, router_loss: RouterLoss | None, loan: Loan | None) -> Tensor | None:
    """Returns a [B,L] mask of the tokens that must run for a router loss, or to reach the end of the loan's path."""
    if router_loss is not None:
        return batch.attended
    if loan is None or loan.path is None:
        return None
    attended = batch.attended[loan.path.row]
    needed = torch.zeros_like(batch.attended)
    needed[loan.path.row] = attended & (attended.cumsum(0) <= loan.path.stop)
    return needed


def request_with_an_image(
    model: PreparedModel, batch: Batch, scored: Tensor, router_loss: RouterLoss | None, mode: Mode, loan: Loan | None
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

    also_needed = _also_needed(batch, router_loss, loan)
    also_needed = extended(torch.zeros_like(batch.attended) if also_needed is None else also_needed, ones)
    request = _request(model, larger, scored, also_needed, router_loss, mode, loan)
    without_the_sample = request.layout._replace(places=request.layout.places[:-length])  # for a router loss
    return dataclasses.replace(request, layout=without_the_sample)


def _request(
    model: PreparedModel,
    batch: Batch,
    scored: Tensor,
    also_needed: Tensor | None,
    router_loss: RouterLoss | None,
    mode: Mode,
    loan: Loan | None,
) -> Request:
    numbering = Numbering(model, batch)
    reason = caveats.why_all_rows_must_run(model, batch)
    packed = None
    if reason is None and mode is not Mode.WHOLE and batch.can_be_rearranged:
        packed = _packed(numbering, scored, also_needed, mode, loan)
    plan, inputs = packed or _all_rows_without_padding(numbering, scored) or _as_it_is(numbering, scored)

    if loan is not None and plan.mode is not Mode.FLAT:
        loan.refuse(reason or model.image_reason or model.reason or "its rows cannot run as one flat row")
        loan = None
    image_blocks = None
    if plan.mode is Mode.FLAT and batch.media is not None:
        image_blocks = batch.media.image_blocks(plan.tokens.numpy())
    width = batch.input_ids.shape[1]
    longest_position = numbering.longest_position(plan)
    return Request(plan, inputs, width, longest_position, router_loss, image_blocks=image_blocks, loan=loan)


def keys_of_a_flat_row(model: PreparedModel, batch: Batch) -> np.ndarray | None:
    """Returns a number for each token, by which a flat row would compare it. None if the batch would not be flat."""
    is_flat = model.mode_for(batch.has_images) is Mode.FLAT and batch.can_be_rearranged
    if not is_flat or caveats.why_all_rows_must_run(model, batch):
        return None
    rows = _rows(Numbering(model, batch))
    if not rows.positions_count_tokens() or not _drops_padding(model, batch, rows, batch.scored(batch.all_rows)):
        return None
    return rows.keys()


def _drops_padding(model: PreparedModel, batch: Batch, rows: Rows, scored: Tensor) -> bool:
    """With `own_positions`, the caller stands for the model's padded pass, and wants its result."""
    if not batch.own_positions:
        return True
    is_harmless = not caveats.padding_that_matters(model, batch) and not rows.padding_predicts(scored)
    return is_harmless and rows.positions_count_tokens()


def _rows(numbering: Numbering) -> Rows:
    return Rows(numbering.batch.tree_ids, numbering.batch.attended, numbering.known, numbering.rotary_groups)


def _packed(
    numbering: Numbering, scored: Tensor, also_needed: Tensor | None, mode: Mode, loan: Loan | None
) -> _Arranged | None:
    """Returns None if the layout would cut an image in two."""
    model = numbering.model
    batch = numbering.batch
    rows = _rows(numbering)
    counts_tokens = rows.positions_count_tokens()
    drop_padding = _drops_padding(model, batch, rows, scored)
    if not batch.own_positions:
        caveats.warn_of_padding(model, caveats.padding_that_matters(model, batch))
    if not counts_tokens:
        caveats.warn_if_samples_are_packed(model, batch)

    if mode is Mode.FLAT and not (drop_padding and counts_tokens):
        mode = Mode.PADDED
    plan = layout.packed(rows, scored, mode, drop_padding, also_needed, None if loan is None else loan.borrowed)
    media_inputs = {} if batch.media is None else batch.media.inputs_for(plan.tokens.numpy(), batch.device)
    return None if media_inputs is None else (plan, _text_inputs(numbering, plan, counts_tokens) | media_inputs)


def _all_rows_without_padding(numbering: Numbering, scored: Tensor) -> _Arranged | None:
    """Moves all padding to the right, so that a fallback gives each row the same result as packing would."""
    batch = numbering.batch
    follows_padding = batch.attended[:, 1:] & ~batch.attended[:, :-1]
    if not numbering.model.skips_rows or batch.own_positions or not batch.can_be_rearranged:
        return None
    if not follows_padding.any() or caveats.depends_on_the_width(numbering.model, batch):
        return None

    plan = layout.packed(_rows(numbering), scored, Mode.PADDED, drop_padding=True, also_needed=batch.attended)
    media_inputs = {} if batch.media is None else batch.media.inputs_for_all_rows(plan.tokens, batch.device)
    return None if media_inputs is None else (plan, _text_inputs(numbering, plan, counts_tokens=False) | media_inputs)


def _as_it_is(numbering: Numbering, scored: Tensor) -> _Arranged:
    batch = numbering.batch
    plan = layout.whole(batch.attended, scored)
    inputs = numbering.model.lm.inputs(batch.input_ids, batch.attention_mask, numbering.position_ids(plan))
    return plan, inputs | ({} if batch.media is None else batch.media.all_inputs(batch.device))


def _text_inputs(numbering: Numbering, plan: Layout, counts_tokens: bool) -> dict[str, Any]:
    batch = numbering.batch
    # Given a mask, even one of ones, transformers does not read the ends of samples into the positions.
    needs_a_mask = counts_tokens or batch.attention_mask is not None
    return numbering.model.lm.inputs(
        upload(batch.cpu_ids.take(plan.tokens), batch.device),
        upload(plan.attended.long(), batch.device) if needs_a_mask else None,
        numbering.position_ids(plan),
    )


def _placeholder(model: PreparedModel, batch: Batch, router_loss: RouterLoss | None) -> Request:
    """Runs two tokens and scores neither, so that every parameter still gets a gradient and every rank its pass."""
    attended = batch.attended.new_ones(1, 2)
    inputs = model.lm.inputs(batch.input_ids.new_zeros(1, 2), upload(attended, batch.device), None)
    longest_position = Numbering(model, batch).longest_position(None)
    return Request(layout.whole(attended, ~attended), inputs, 2, longest_position, router_loss, is_placeholder=True)


def flat_placeholder(model: PreparedModel, batch: Batch, router_loss: RouterLoss | None, tokens: int) -> Request:
    """Is like the usual placeholder, but can be cut into `tokens` pieces."""
    attended = batch.attended.new_ones(1, tokens)
    rows = Rows(batch.cpu_ids.new_zeros(1, tokens), attended, positions=None)
    plan = layout.packed(rows, ~attended, Mode.FLAT, drop_padding=True, also_needed=attended)
    inputs = model.lm.inputs(upload(rows.ids, batch.device), upload(attended, batch.device), None)
    longest_position = Numbering(model, batch).longest_position(None)
    return Request(plan, inputs, tokens, longest_position, router_loss, is_placeholder=True)
