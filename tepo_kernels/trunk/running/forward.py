"""This module runs one layout through a model, and gives a head the states that predict the scored tokens."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..handover.loans import Loan
from ..handover.rows import CutRow
from ..heads import Head, Projection, moved
from ..images import tower
from ..model.prepared import PreparedModel
from ..passes import recomputation
from ..passes.base import Pass
from ..passes.copies import copies
from ..passes.flat import FlatPass, attention_patches, mixer_patches
from ..passes.flat.exchange import Exchange
from ..passes.shared import SharedPass
from ..patches import Patch
from ..pieces import Pieces
from ..plan.layout import Layout
from ..plan.mode import Mode
from . import routers
from .fused_head import OutputIsRead

RouterLoss = Callable[[list[Tensor]], Tensor]  # It takes each layer's router logits for all attended tokens.


@dataclasses.dataclass(frozen=True)
class Request:
    """Describes one forward pass."""

    layout: Layout
    inputs: dict[str, Any]  # the arguments of the model's `forward`
    batch_width: int  # of the padded batch that the layout stands for
    longest_position: int | Tensor  # as `LengthDependentRotary.patches` takes it
    router_loss: RouterLoss | None = None
    isolate_nan: bool = False  # A trial has put a NaN into one row, which must not reach the others by accident.
    image_blocks: list[slice] | None = None  # where a flat row has its images, if token types tell the model so
    pieces: Pieces | None = None  # the layers that run a flat row in pieces
    is_placeholder: bool = False  # Its tokens are made up, since the batch has none that must run.
    loan: Loan | None = None  # of a flat row that deals with a kept prefix
    exchange: Exchange = dataclasses.field(default_factory=Exchange)  # with the ranks that have the row's other tokens

    @property
    def has_pixels(self) -> bool:
        return any(name.startswith("pixel_values") for name in self.inputs)


class Outcome(NamedTuple):
    value: Any  # the head's result
    router_loss: Tensor | None = None
    reason: str | None = None  # If this is set, the rest is wrong and the batch must run in a slower mode.


class _Trouble(enum.IntEnum):
    NONE = 0
    REFUSED = 1
    OUTPUT_IS_READ = 2


def run_with_all_ranks(model: PreparedModel, request: Request, head: Head[Any]) -> Outcome:
    """Runs the request. If the pass must be repeated on one rank of a sharded model, all its ranks repeat it."""
    reason = model.head.reason_outside
    try:
        outcome = call_the_model(model, request, head, reason)
        trouble = _Trouble.REFUSED if outcome.reason else _Trouble.NONE
    except OutputIsRead:
        trouble = _Trouble.OUTPUT_IS_READ

    trouble = _Trouble(model.ranks.largest(trouble))
    if trouble is _Trouble.OUTPUT_IS_READ:
        outcome = Outcome(None)  # This frees the graph of a rank whose own pass went well.
        outcome = call_the_model(model, request, head, reason or _who_reads_the_output(model))
        return outcome._replace(reason=model.ranks.any_reason(outcome.reason))
    if trouble is _Trouble.REFUSED:
        return Outcome(None, reason=outcome.reason or "its attention cannot be replaced on another rank")
    return outcome


def _who_reads_the_output(model: PreparedModel) -> str:
    if model.lm.wrappers:
        return f"a {type(model.lm.outer).__name__} reads the output of the model inside it"
    return "a forward hook reads the model's output"


def call_the_model(model: PreparedModel, request: Request, head: Head[Any], reason_outside: str | None) -> Outcome:
    """Calls the model once. Given a reason, `head` gets the logits that leave the model's wrappers."""
    this_pass, patches = _pass_for(model, request)
    patches += model.rotary.patches(this_pass, request.longest_position)
    patches += _neftune_noise_as_in_the_batch(model, request)
    with (
        recomputation.forward_of(this_pass, patches, model.lm.checkpointing_modules()),
        routers.intercepted(model.lm, wanted=request.router_loss is not None) as router_logits,
    ):
        selecting_head = _OnPredictors(head, model, request, router_logits)
        if reason_outside is None:
            value, router_loss = model.head.call_with_our_head(request.inputs, selecting_head)
        else:
            value, router_loss = model.head.call_for_its_logits(request.inputs, selecting_head, reason_outside)

    if not torch.is_grad_enabled():
        torch.clear_autocast_cache()  # A later pass would reuse weights that were cast without a graph.
    return Outcome(value, router_loss, this_pass.reason)


def _pass_for(model: PreparedModel, request: Request) -> tuple[Pass, list[Patch]]:
    layout = request.layout
    if layout.tree is None:
        return Pass(), []
    if layout.mode is not Mode.FLAT:
        assert model.shared_modules is not None
        return SharedPass(layout.tree, request.inputs["input_ids"].device), model.shared_modules.patches()

    # torch's flash kernel reads beyond a sequence's own tokens, so it would not isolate a NaN.
    cut_into = functools.partial(
        CutRow, layout, not request.isolate_nan, request.image_blocks, request.loan, request.exchange
    )
    flat = FlatPass(cut_into(1).as_a_whole())
    patches = attention_patches(model.lm.attention_configs) + mixer_patches(model.lm.modules_with_mixers)
    if request.pieces is not None:
        patches += request.pieces.patches(flat, cut_into(request.pieces.count))
    return flat, patches


def _neftune_noise_as_in_the_batch(model: PreparedModel, request: Request) -> Iterator[Patch]:
    """NEFTune divides its noise by the square root of the input's width, which packing changes."""
    inner = model.lm.inner
    for module in map(inner.get_submodule, model.lm.paths_with_neftune) if inner.training else ():
        alpha = vars(module).get("neftune_noise_alpha")
        if alpha:
            alpha *= math.sqrt(request.layout.tokens.shape[1] / request.batch_width)
            yield Patch(vars(module), "neftune_noise_alpha", alpha)


@dataclasses.dataclass
class _OnPredictors(Head[tuple[Any, Tensor | None]]):
    """Wraps a head so that it sees one row for each scored token. Its result is the head's and the router loss."""

    head: Head[Any]
    model: PreparedModel
    request: Request
    router_logits: list[Tensor]

    def from_hidden(self, hidden: Tensor, projection: Projection) -> tuple[Any, Tensor | None]:
        device = self.request.inputs["input_ids"].device
        if hidden.device == device:
            return self.head.from_hidden(self._select(hidden), projection), self._router_loss()

        # A `device_map` has put the model's head on another device than the batch.
        result = moved(self.head, hidden.device).from_hidden(self._select(hidden), projection)
        return moved((result, self._router_loss()), device)

    def from_logits(self, logits: Tensor) -> tuple[Any, Tensor | None]:
        return self.head.from_logits(self._select(logits)), self._router_loss()

    def _select(self, states: Tensor) -> Tensor:
        layout = self.request.layout
        width = layout.tokens.shape[1]
        virtual_tokens = states.shape[1] - width  # Prompt tuning puts tokens of its own in front of each row.
        rows_so_far = layout.predictors // width + 1
        selected = copies(states.flatten(0, 1), layout.predictors + virtual_tokens * rows_so_far)
        if self.model.skips_rows and not self.request.has_pixels:
            selected = tower.with_the_idle_tower_attached(self.model.lm, selected)
        return selected

    def _router_loss(self) -> Tensor | None:
        if self.request.router_loss is None:
            return None
        router_logits = self.router_logits
        if self.request.pieces is not None:
            router_logits = routers.with_pieces_joined(router_logits, self.request.layout.tokens_run)
        return self.request.router_loss(routers.for_each_token(router_logits, self.request.layout))
