"""This module turns the request for a whole batch into one rank's share of it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..._op.transfers import upload
from ..handover import cuts
from ..model.prepared import PreparedModel
from ..passes.flat.exchange import ExchangeAmongRanks, check_that_heads_divide
from ..plan.mode import Mode
from ..running.forward import Request
from .group import SequenceGroup


class Share(NamedTuple):
    request: Request
    scored: Tensor  # which of the batch's scored tokens this rank's head gets, on the CPU


def can_be_split(model: PreparedModel, request: Request, sequences: SequenceGroup) -> bool:
    """Warns if each rank must run the whole batch. That is exact too, since each scores only some of the tokens."""
    if request.is_placeholder:
        return False
    reason = None
    if request.layout.mode is not Mode.FLAT:
        reason = model.reason or "its rows cannot run as one flat row"
    if request.has_pixels or sequences.step_has_images:
        reason = "there are images"
    if reason is not None:
        model.notices.warn(f"Each rank of sequence_group runs the whole batch, since {reason}.")
        return False

    heads = getattr(model.lm.text_config, "num_attention_heads", None)
    if isinstance(heads, int):
        check_that_heads_divide(heads, sequences.size)
    return True


def with_some_of_the_scored_tokens(request: Request, sequences: SequenceGroup) -> Share:
    """Runs the whole batch."""
    predictors = request.layout.predictors
    own = torch.arange(len(predictors), device="cpu").tensor_split(sequences.size)[dist.get_rank(sequences.group)]
    return Share(dataclasses.replace(request, layout=request.layout._replace(predictors=predictors[own])), own)


def _own_places(request: Request, exchange: ExchangeAmongRanks) -> tuple[np.ndarray, np.ndarray]:
    """Returns this rank's places in the flat row, and which of them are not padding. It has a slice of each piece."""
    count = 1 if request.pieces is None else request.pieces.count
    places = []
    is_real = []
    for piece in cuts.whole_or_cut(request.layout.tokens_run, request.image_blocks, count):
        length = exchange.tokens_on_a_rank(piece.stop - piece.start)
        of_the_piece = piece.start + exchange.rank * length + np.arange(length)
        places.append(of_the_piece.clip(max=piece.stop - 1))
        is_real.append(of_the_piece < piece.stop)
    return np.concatenate(places), np.concatenate(is_real)


def with_a_slice_of_the_row(request: Request, sequences: SequenceGroup) -> Share:
    """The layout keeps its whole tree, which the mixers need."""
    assert request.router_loss is None, "A router's loss needs all the tokens."
    exchange = ExchangeAmongRanks(sequences.group)
    layout = request.layout
    places, is_real = _own_places(request, exchange)

    own_index_of_place = np.full(layout.tokens_run, -1)
    own_index_of_place[places[is_real]] = np.flatnonzero(is_real)
    predictors = torch.from_numpy(own_index_of_place[layout.predictors.numpy()])
    scored = (predictors >= 0).nonzero()[:, 0]

    on_the_host = torch.from_numpy(places)
    on_the_device = upload(on_the_host, request.inputs["input_ids"].device)

    def sliced(value: Any) -> Any:
        """Without images, each of the model's tensors has the tokens on its last axis."""
        if not isinstance(value, Tensor):
            return value
        return value.index_select(-1, on_the_host if value.is_cpu else on_the_device)

    own_request = dataclasses.replace(
        request,
        layout=layout._replace(
            tokens=sliced(layout.tokens), attended=sliced(layout.attended), predictors=predictors[scored]
        ),
        inputs={name: sliced(value) for name, value in request.inputs.items()},
        longest_position=sliced(request.longest_position),
        exchange=exchange,
    )
    return Share(own_request, scored)
