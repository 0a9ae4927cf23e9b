"""Runs a model on the tokens of a plan, and scores what predicts each trained token."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import attention
from .causal_lm import CausalLM
from .plan import Plan


class Head(NamedTuple):
    """What to do with one row for each trained token. See `CausalLM.run`."""

    from_hidden: Callable[..., Any]
    from_logits: Callable[[Tensor], Any]


def run(
    lm: CausalLM, plan: Plan, inputs: dict[str, Any], head: Head, configs: list[Any]
) -> tuple[Any, attention.Pass | None]:
    """The head's result, and for a packed plan how attention fared. `configs` are those that choose the attention."""
    device, width, this = inputs["input_ids"].device, plan.tokens.shape[1], None
    if plan.attention is not None:
        buckets, *indices = plan.attention
        this = attention.Pass(type(plan.attention)(buckets, *(index.to(device) for index in indices)))

    def predicting(states: Tensor) -> Tensor:
        extra = states.shape[1] - width  # prompt tuning puts tokens of its own in front
        index = plan.scorers + extra * (plan.scorers // width + 1)
        states = states.flatten(0, 1).index_select(0, index.to(states.device))
        if this is not None:
            attention.follow_in_backward(states, configs)
        return states

    with contextlib.nullcontext() if this is None else attention.following(this, configs):
        found = lm.run(
            inputs,
            lambda hidden, *rest, **named: head.from_hidden(predicting(hidden), *rest, **named),
            lambda logits: head.from_logits(predicting(logits)),
        )
    if not torch.is_grad_enabled():
        torch.clear_autocast_cache()  # a later pass would reuse weights that were cast without a graph
    return found, this


def packed_inputs(plan: Plan, input_ids: Tensor, positions: Tensor) -> dict[str, Tensor]:
    """With a mask of ones, transformers does not read sequence boundaries into the positions."""
    ids = input_ids.flatten()[plan.tokens.to(input_ids.device)]
    positions = positions.flatten()[plan.tokens].to(ids.device)
    return {"input_ids": ids, "attention_mask": torch.ones_like(ids), "position_ids": positions}
