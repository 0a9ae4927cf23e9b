"""Runs a model on the tokens of a layout, and gives the head what predicts each trained token."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import attention, positionwise, routers
from .causal_lm import CausalLM
from .copies import copies
from .layout import Layout, Mode
from .patches import again_in_backward


class Head(NamedTuple):
    """What to do with one row for each trained token. See `CausalLM.run`."""

    from_hidden: Callable[..., Any]
    from_logits: Callable[[Tensor], Any]
    from_routers: Callable[[list[Tensor]], Tensor] | None = None  # an auxiliary loss


@dataclasses.dataclass
class Parts:
    """What of a model has to be changed for a pass."""

    configs: list[Any]  # that choose its attention
    modules: positionwise.Modules | None = None


class Outcome(NamedTuple):
    value: Any  # the head's
    aux_loss: Tensor | None
    refusal: str | None  # if set, the rest means nothing


def _pass(layout: Layout, parts: Parts, device: torch.device) -> attention.Pass | positionwise.Pass | None:
    if layout.tree and layout.mode is Mode.FLAT:
        return attention.Pass(layout.tree, parts.configs)
    return positionwise.Pass(layout.tree, parts.modules, device) if layout.tree and parts.modules else None


def run(lm: CausalLM, layout: Layout, inputs: dict[str, Any], head: Head, parts: Parts) -> Outcome:
    this, width = _pass(layout, parts, inputs["input_ids"].device), layout.tokens.shape[1]

    def score(function: Callable[..., Any], states: Tensor, *rest: Any, **named: Any) -> tuple[Any, Tensor | None]:
        extra = states.shape[1] - width  # prompt tuning puts tokens of its own in front
        states = copies(states.flatten(0, 1), layout.scorers + extra * (layout.scorers // width + 1))
        aux_loss = head.from_routers(routers.of_each_token(router_logits, layout)) if head.from_routers else None
        for output in (states, aux_loss):
            if this is not None and output is not None:
                again_in_backward(output, this.installed)
        return function(states, *rest, **named), aux_loss

    running = this.running() if this else contextlib.nullcontext()
    with running, routers.taken(lm, head.from_routers is not None) as router_logits:
        value, aux_loss = lm.run(
            inputs,
            lambda *args, **named: score(head.from_hidden, *args, **named),
            lambda logits: score(head.from_logits, logits),
        )
    if not torch.is_grad_enabled():
        torch.clear_autocast_cache()  # a later pass would reuse weights that were cast without a graph
    return Outcome(value, aux_loss, this.refusal if this else None)
