"""This module decides into how many pieces the checkpointed layers cut one pass."""

import dataclasses
import math
import numbers
from typing import Any

import torch

from .. import arrange
from ..batch import Batch
from ..handover.cuts import most_pieces
from ..model.prepared import PreparedModel
from ..plan.mode import Mode
from ..running.forward import Request
from .cutting import Cutting, default_max_layer_tokens
from .layers import Pieces


def checked_limit(max_layer_tokens: Any) -> int | None:
    """Returns the user's `max_layer_tokens`, or raises an error that says what is wrong with it."""
    if max_layer_tokens is None:
        return None
    is_a_count = isinstance(max_layer_tokens, numbers.Integral) and not isinstance(max_layer_tokens, bool)
    if not is_a_count or max_layer_tokens < 1:
        raise ValueError(f"max_layer_tokens is {max_layer_tokens!r}, but must be a positive whole number of tokens.")
    return int(max_layer_tokens)


def _most_pieces(request: Request) -> int:
    if request.layout.mode is not Mode.FLAT:
        return 1
    return most_pieces(request.layout.tokens_run, request.image_blocks)


def _cut(model: PreparedModel, batch: Batch, request: Request, cutting: Cutting, max_layer_tokens: int) -> Request:
    count = math.ceil(request.layout.tokens_run / max_layer_tokens)
    if cutting.needs_equal_counts:
        count = model.ranks.largest(count)
    layers = cutting.layers(model.lm) if count > 1 else {}
    if not layers:
        return request

    if request.is_placeholder and cutting.needs_equal_counts and model.mode is Mode.FLAT:
        request = arrange.flat_placeholder(model, batch, request.router_loss, tokens=count)
    count = min(count, _most_pieces(request))
    if cutting.needs_equal_counts:
        count = model.ranks.smallest(count)
    return dataclasses.replace(request, pieces=Pieces(layers, count)) if count > 1 else request


def in_pieces(
    model: PreparedModel, batch: Batch, request: Request, max_layer_tokens: int | None, ranks: int
) -> Request:
    """Returns the request with the pieces that it needs, if so many ranks split each of them.

    One that fits a single piece on all ranks stays as it is.
    """
    if model.cutting is None or not model.cutting.paths or not torch.is_grad_enabled():
        return request
    if max_layer_tokens is None:
        max_layer_tokens = default_max_layer_tokens(model.lm.text_config, batch.device)
    return _cut(model, batch, request, model.cutting, ranks * max_layer_tokens)
