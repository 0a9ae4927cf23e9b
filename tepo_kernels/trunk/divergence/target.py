"""This module runs a target model, and keeps what a divergence needs of it."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import arrange
from ..batch import Batch
from ..caveats import refuse_media_placeholders
from ..heads import Head, Projection
from ..model.cache import prepare
from ..model.language_model import LanguageModel, find_language_model
from ..model.prepared import PreparedModel
from ..scorer import Scorer
from ..trials import sandbox


class TargetStates(NamedTuple):
    """Has a row for each token that the target has scored."""

    states: Tensor  # [tokens,H] hidden states, or [tokens,V] logits if its head cannot be fused
    projection: Projection | None  # None for logits

    def to(self, device: torch.device) -> "TargetStates":
        if self.projection is None:
            return TargetStates(self.states.to(device), None)
        return TargetStates(self.states.to(device), self.projection.with_each_tensor(lambda each: each.to(device)))


class _KeepingHead(Head[None]):
    """Computes nothing. What it keeps does not leave through the model's wrappers, since those may cast it."""

    def __init__(self, copies_the_weights: bool) -> None:
        self._copies_the_weights = copies_the_weights
        self.kept: TargetStates | None = None
        self.own_tokens: Tensor | None = None  # in a sequence group

    def from_hidden(self, hidden: Tensor, projection: Projection) -> None:
        device = hidden.device.type
        dtype = projection.weight.dtype
        if torch.is_autocast_enabled(device) and dtype != torch.float64:
            dtype = torch.get_autocast_dtype(device)
        projection = projection.with_each_tensor(lambda each: each.detach().to(dtype, copy=self._copies_the_weights))
        self.kept = TargetStates(hidden.to(dtype), projection)

    def from_logits(self, logits: Tensor) -> None:
        self.kept = TargetStates(logits, None)

    def of_tokens(self, index: Tensor) -> "_KeepingHead":
        self.own_tokens = index
        return self


@contextlib.contextmanager
def _adapters_off(lm: LanguageModel) -> Iterator[None]:
    """PEFT also freezes the adapters that it disables, and FSDP1 would then drop the gradients summed so far."""
    is_trained = [(weight, weight.requires_grad) for weight in lm.outer.parameters()]

    def train_the_same_weights() -> None:
        for weight, requires_grad in is_trained:
            if weight.requires_grad != requires_grad:
                weight.requires_grad = requires_grad

    peft_model: Any = next((each for each in lm.wrappers if hasattr(type(each), "disable_adapter")), None)
    with contextlib.ExitStack() as stack:
        stack.callback(train_the_same_weights)
        if peft_model is not None:
            stack.enter_context(peft_model.disable_adapter())
        else:  # transformers holds the adapters itself.
            lm.inner.disable_adapters()
            stack.callback(lm.inner.enable_adapters)
        train_the_same_weights()
        yield


@contextlib.contextmanager
def prepared_target(
    model: PreparedModel, target_model: nn.Module | None, device: torch.device
) -> Iterator[PreparedModel]:
    """Inside, the target is in evaluation mode and builds no graph. The ranks that shard it must all enter together.

    None stands for the model with its adapters off. So does the model itself, or its base, if it has adapters.
    """
    lm = model.lm
    is_the_model = target_model is None or find_language_model(target_model)[1] is lm.inner
    if target_model is None and not lm.peft_configs():
        raise ValueError("target_model is None, which means the model with its adapter off, but the model has none.")

    target = lm.outer if target_model is None or is_the_model else target_model
    with (
        _adapters_off(lm) if is_the_model and lm.peft_configs() else contextlib.nullcontext(),
        sandbox.evaluation_mode(target),
        torch.no_grad(),
    ):
        yield prepare(target, device, pack=model.packs)


def why_not_the_images(config: Any, target_config: Any) -> str | None:
    """Says why a target cannot be given the images that were processed for the model."""
    own_id = getattr(config, "image_token_id", None)
    target_id = getattr(target_config, "image_token_id", None)
    if target_id is None:
        return f"the target is a {target_config.model_type}, which takes no images"
    return None if own_id == target_id else f"the model's image_token_id is {own_id}, but the target's is {target_id}"


def _batch_for(target: PreparedModel, model: PreparedModel, batch: Batch) -> Batch:
    reason = why_not_the_images(model.lm.inner.config, target.lm.inner.config)
    if batch.media is None or reason is None:
        return batch
    if batch.has_images or batch.media.reason:
        raise ValueError(f"Both models must see the same model_inputs, but {reason}.")
    text = copy.copy(batch)
    text.media = None  # It held only the token types of a text.
    return text


def _may_borrow_as_planned(target: PreparedModel, model: PreparedModel, batch: Batch) -> bool:
    """The plan was made for the model. Tokens that are equal for that one must be equal for the target too."""
    numbers_alike = not batch.own_positions or target.counts_padding in (False, model.counts_padding)
    has_fixed_frequencies = batch.input_ids.shape[1] <= target.rotary.threshold
    if target.rotary.paths and batch.position_ids is not None:
        has_fixed_frequencies = False
    return numbers_alike and has_fixed_frequencies and arrange.keys_of_a_flat_row(target, batch) is not None


def run_target(scorer: Scorer, target: PreparedModel, rows: Tensor) -> TargetStates:
    """Runs a target, inside `prepared_target`, on these rows of the batch that `scorer` has for the model."""
    batch = _batch_for(target, scorer.model, scorer.batch)
    refuse_media_placeholders(target, batch)
    target_scorer = Scorer(target, batch, sequences=scorer.sequences)
    if scorer.stop is not None:
        target_scorer.stop = scorer.stop.of_a_target(target.lm.outer)
        target_scorer.may_borrow = _may_borrow_as_planned(target, scorer.model, batch)

    head = _KeepingHead(copies_the_weights=target.lm.lends_its_head_only_for_a_call)
    target_scorer.run(head, rows)
    assert head.kept is not None
    if head.own_tokens is None:
        return head.kept

    # The model's slice of the row may predict other tokens than the target's does.
    count = int(batch.cpu_mask[rows].sum())
    return head.kept._replace(states=target_scorer.joined(head.kept.states, head.own_tokens, count))
