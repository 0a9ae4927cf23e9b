"""These contenders run a model's forward and backward on one rollout: packed, and as the stock model would.

The model checkpoints its layers while it is in training mode, as those of `harness.models.real` do.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from harness import Contender, Outcome
from harness.workloads import Rollout
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from tepo_kernels import tepo_loss, trunk
from tepo_kernels.integrations.transformers import causal_lm_parts, causal_lm_tepo_loss


class TokenCounter:
    """Counts the tokens that enter a model, padding included."""

    def __init__(self) -> None:
        self.figures: dict[str, int] = {}
        self.reset()

    def reset(self) -> None:
        self.figures.update({"Tokens with a graph": 0, "Tokens without": 0})

    def watch(self, model: Any) -> RemovableHandle:
        def count(_: Any, inputs: tuple[Tensor, ...]) -> None:
            self.figures["Tokens with a graph" if torch.is_grad_enabled() else "Tokens without"] += inputs[0].numel()

        return model.get_input_embeddings().register_forward_pre_hook(count)


def counted(contender: Contender, *models: Any) -> Contender:
    """Returns the contender with the tokens that it really gives to these models, in the place of its own figure."""
    counter = TokenCounter()

    def run() -> Any:
        counter.reset()
        with contextlib.ExitStack() as hooks:
            for model in models:
                hooks.enter_context(counter.watch(model))
            return contender.run()

    return Contender(contender.name, run, contender.reset, figures=counter.figures)


def _contender(name: str, model: Any, update: Callable[[], Tensor], checkpointing: bool, tokens: int) -> Contender:
    """Its outcome is the gradient of the first layer's MLP, which depends on all the layers above it."""

    def reset() -> None:
        model.zero_grad()
        model.train(checkpointing)

    def run() -> Outcome:
        loss = update()
        return Outcome(model.model.layers[0].mlp.up_proj.weight.grad, loss)

    return Contender(f"{name}, checkpointed" if checkpointing else name, run, reset, figures={"Tokens": tokens})


def packed(model: Any, rollout: Rollout, checkpointing: bool, name: str = "packed", **options: Any) -> Contender:
    ids, attended, mask, adv = rollout.padded(model.device)

    def update() -> Tensor:
        loss = causal_lm_tepo_loss(model, ids, None, adv, mask, attention_mask=attended, **options)
        loss.backward()
        return loss.detach()

    contender = _contender(name, model, update, checkpointing, rollout.distinct_tokens)
    reset = contender.reset

    def reset_and_note_a_fallback() -> None:
        reset()
        mode = trunk.prepare(model, ids.device).mode
        if mode is not trunk.Mode.FLAT:
            contender.figures.update({"Tokens": None, "Fell back to": mode.value})

    contender.reset = reset_and_note_a_fallback
    return contender


def in_parts(model: Any, rollout: Rollout, checkpointing: bool) -> Contender:
    """Each part is as long as the longest row."""
    ids, attended, mask, adv = rollout.padded(model.device)

    def update() -> Tensor:
        total = torch.zeros((), device=ids.device)
        for part in causal_lm_parts(model, ids, mask, attention_mask=attended, max_tokens=ids.shape[1]):
            loss = part.tepo_loss(None, adv)
            loss.backward()
            total += loss.detach()
        return total

    return _contender("in parts", model, update, checkpointing, rollout.distinct_tokens)


def beside_single_rows(model: Any, rollout: Rollout) -> list[Contender]:
    """Returns a checkpointed step in parts, one row at a time, and in one pass."""
    contenders = (
        in_parts(model, rollout, True),
        stock(model, rollout, True, 1),
        packed(model, rollout, True, "one pass"),
    )
    return [counted(contender, model) for contender in contenders]


def stock(
    model: Any, rollout: Rollout, checkpointing: bool, rows: int, loss_function: Callable[..., Tensor] = tepo_loss
) -> Contender:
    """Runs this many rows at a time, at the stock model's best.

    Padding on the right needs no mask, only the responses get logits, and by default their loss is our own kernel's.
    """
    ids, _, mask, adv = rollout.padded(model.device)
    trained_columns = ids.shape[1] - min(map(len, rollout.prompts))
    num_tokens = int(mask.sum())
    microbatches = list(zip(ids.split(rows), mask.split(rows), adv.split(rows), strict=True))

    def update() -> Tensor:
        total = torch.zeros((), device=ids.device)
        for own_ids, own_mask, own_adv in microbatches:
            logits = model(own_ids[:, :-1], logits_to_keep=trained_columns, use_cache=False).logits
            responses = own_mask[:, -trained_columns:], own_ids[:, -trained_columns:]
            loss = loss_function(logits, None, own_adv, *responses, num_tokens=num_tokens)
            loss.backward()
            total += loss.detach()
        return total

    return _contender(f"stock, {rows} at a time", model, update, checkpointing, ids[:, :-1].numel())
