"""This mixin takes the place of the forward pass of TRL's policy-gradient trainers."""

import inspect
import itertools
from typing import Any

import torch
from torch import Tensor, nn
from transformers.models.mixtral.modeling_mixtral import load_balancing_loss_func

from ... import trunk
from ..._op.transfers import upload
from ...trunk import EntropyOver
from . import overrides
from .base import TrunkTrainerMixin
from .inputs import SUPPORT, media_of_rows, why_not_the_trunk
from .losses import LossTraits
from .rollout import Inputs, Rollout, ids_and_mask
from .schedule import Cut, regroup

FORWARD = "_get_per_token_logps_and_entropies"


class TrunkForwardMixin(TrunkTrainerMixin):
    """Gives TRL the log-probs that it asks for from the trunk. A subclass supplies the two methods that come first."""

    def _loss_traits(self) -> LossTraits | None:
        """Describes the trainer's loss, or returns None if it is one that we do not know."""
        raise NotImplementedError

    def _placeholder_for_old_logp(self, like: Tensor) -> Tensor | None:
        """Returns what TRL gets in the place of the [B,T] old log-probs that we defer."""
        raise NotImplementedError

    # TRL's inputs

    def _forward_arguments(self, inputs: Inputs) -> dict[str, Any]:
        """Returns the entries of a micro-batch that TRL's loss passes to TRL's forward, which takes them by name."""
        parameters = inspect.signature(getattr(super(), FORWARD)).parameters.values()
        optional = [parameter.name for parameter in parameters if parameter.default is not parameter.empty]
        return {name: inputs[name] for name in optional if inputs.get(name) is not None}

    def _media_of_each_chunk(
        self, input_ids: Tensor, attention_mask: Tensor, arguments: dict[str, Any], chunks: list[slice]
    ) -> list[trunk.Media | None]:
        if not overrides.is_known(getattr(super(), FORWARD)):  # Its author may give the model anything at all.
            return [trunk.Media(input_ids.shape, [], (), f"{FORWARD} is overridden")] * len(chunks)
        return self._read_media(input_ids, attention_mask, arguments, chunks)

    def _media_of_a_microbatch(self, inputs: Inputs) -> trunk.Media | None:
        (media,) = self._media_of_each_chunk(*ids_and_mask(inputs), self._forward_arguments(inputs), [slice(None)])
        return media

    # Log-probs

    def _scorer(
        self, model: nn.Module, batch: trunk.Batch, with_aux_loss: bool = False, stop: trunk.Stop | None = None
    ) -> trunk.Scorer:
        router_loss = self._router_loss if with_aux_loss else None
        return trunk.Scorer(self._prepare_model(model), batch, router_loss, self._packing.max_layer_tokens, stop=stop)

    def _router_loss(self, router_logits: list[Tensor]) -> Tensor:
        """Computes the load-balancing loss as TRL does, whatever the architecture."""
        if not router_logits:
            return torch.zeros((), device=self.accelerator.device)
        config = self.accelerator.unwrap_model(self.model).config.get_text_config()
        num_experts = router_logits[0].shape[-1]
        return load_balancing_loss_func(tuple(router_logits), num_experts, config.num_experts_per_tok)

    def _head_options(self, traits: LossTraits | None) -> trunk.HeadOptions:
        if traits is None or traits.trains_entropy:
            entropy_over = EntropyOver.VOCABULARY
        elif self._packing.log_entropy == "all" or traits.ties_rows_together:
            entropy_over = EntropyOver.VOCABULARY_DETACHED
        else:
            entropy_over = EntropyOver.SUPPORT
        return trunk.HeadOptions(
            temperature=self.temperature, max_logits_bytes=self._packing.max_logits_bytes, entropy_over=entropy_over
        )

    def _get_per_token_logps_and_entropies(
        self,
        model: nn.Module,
        input_ids: Tensor,
        attention_mask: Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        compute_entropy: bool = False,
        compute_aux_loss: bool = False,
        **arguments: Any,
    ) -> Any:
        """Scores every row. It serves TRL's old and reference passes, evaluation, and losses that we do not know."""
        state = self._step_state
        size = batch_size or len(input_ids)
        chunks = [slice(first, first + size) for first in range(0, len(input_ids), size)]
        all_media = self._media_of_each_chunk(input_ids, attention_mask, arguments, chunks)
        if state.generation is not None:
            state.needs_trl_forward = self._some_rank_needs_trl_forward(all_media)

        reason = why_not_the_trunk(all_media)
        if reason:
            self._warn_of_a_fallback("runs TRL's own forward pass", reason)
        if reason or state.needs_trl_forward:
            state.tokens["run"] += input_ids.numel() if torch.is_grad_enabled() else 0
            positional = (model, input_ids, attention_mask, logits_to_keep, batch_size, compute_entropy)
            return super()._get_per_token_logps_and_entropies(*positional, compute_aux_loss, **arguments)
        if self._defers_old_logp(width=input_ids.shape[1]):
            return self._placeholder_for_old_logp(input_ids[:, -logits_to_keep:]), None, None

        def batch_of(rows: list[int], support: Tensor | None) -> trunk.Batch:
            index = upload(rows, input_ids.device)
            media = media_of_rows(all_media, size, rows, width=input_ids.shape[1])
            own_support = None if support is None else support[index]
            return _batch(input_ids[index], attention_mask[index], logits_to_keep, own_support, media)

        all_rows = list(range(len(input_ids)))
        cut = Cut([all_rows[chunk] for chunk in chunks])
        if len(chunks) > 1 and self._packing.pack and not torch.is_grad_enabled() and not compute_aux_loss:
            cut = self._cut_without_a_graph(model, batch_of(all_rows, None), cut)

        options = self._head_options(self._loss_traits())
        results = []
        for rows, stop in cut.with_stops():
            with self.accelerator.autocast():
                scorer = self._scorer(model, batch_of(rows, arguments.get(SUPPORT)), compute_aux_loss, stop)
                results.append((*trunk.logprobs(scorer, options, compute_entropy), scorer.aux_loss))
            state.tokens["run"] += scorer.tokens_run if torch.is_grad_enabled() else 0

        logp, entropy, aux_loss = zip(*results, strict=True)
        place_of_each_row = upload(list(itertools.chain(*cut.microbatches)), input_ids.device).argsort()
        return (
            torch.cat(logp)[place_of_each_row],
            torch.cat(entropy)[place_of_each_row] if compute_entropy else None,
            torch.stack(aux_loss).mean() if compute_aux_loss else None,
        )

    def _cut_without_a_graph(self, model: nn.Module, batch: trunk.Batch, as_in_trl: Cut) -> Cut:
        """Regroups TRL's chunks of an old or a reference pass, if their prefixes can be kept."""
        prepared, keeping = self._model_to_plan_for(model, batch)
        if keeping is None or batch.input_ids.shape[1] > prepared.rotary.threshold:
            prepared.ranks.largest(len(as_in_trl.microbatches))  # Another rank may be regrouping.
            return as_in_trl
        rows = trunk.rows_to_plan(prepared, batch, batch.all_rows.tolist())
        size = len(as_in_trl.microbatches[0])
        return regroup(rows, prepared.mode, keeping, size, trunk.ZeroAdvantage.TRAIN, prepared.ranks.largest)

    def _defers_old_logp(self, width: int) -> bool:
        """TRL's old pass is wider than its trimmed micro-batches, which can give it other rotary frequencies."""
        generation = self._step_state.generation
        if generation is None:
            return False
        generation.deferred_old_logp = not self._ranks.any(width > generation.widest_to_defer)
        return generation.deferred_old_logp

    def _compare_the_first_rollout_of_its_kind(self, rollout: Rollout) -> None:
        """Compares one micro-batch of the first rollout of text, and one of the first rollout with images."""
        with_images = [batch for batch, media in enumerate(rollout.media) if media is not None and media.images]
        kind = "images" if self._ranks.any(bool(with_images)) else "text"
        if kind in self._step_state.compared_with_trl:
            return

        # In TRL's forward pass, the other ranks of a sharded model would wait in the vision tower for this one.
        is_sharded = bool(self._prepare_model(self.model_wrapped).ranks.groups)
        if self._ranks.any(is_sharded and kind == "images" and not with_images):
            return
        batch = with_images[0] if with_images else 0
        self._compare_with_trl(rollout.batches[batch], rollout.media[batch])
        self._step_state.compared_with_trl.add(kind)

    def _compare_with_trl(self, inputs: Inputs, media: trunk.Media | None) -> None:
        """Stops the run unless our log-probs for one of TRL's micro-batches are those of TRL's own forward pass."""
        input_ids, attention_mask = ids_and_mask(inputs)
        width = inputs["completion_ids"].shape[1]
        arguments = self._forward_arguments(inputs)
        batch = _batch(input_ids, attention_mask, width, arguments.get(SUPPORT), media)
        scorer = self._scorer(self.model_wrapped, batch)
        trl_forward = getattr(super(), FORWARD)

        def ours() -> Tensor:
            with self.accelerator.autocast():
                return trunk.logprobs(scorer, self._head_options(None)).logp[batch.mask]

        def theirs() -> Tensor:
            try:
                logp: Tensor = trl_forward(self.model_wrapped, input_ids, attention_mask, width, **arguments)[0]
            except (AttributeError, TypeError) as error:  # TRL's fused head does not fit every architecture.
                self._notices.warn(
                    f"TRL's own forward pass fails with {error!r}, so ours is not compared.", UserWarning
                )
                return ours()
            return logp[batch.mask]

        gap = trunk.gap_beyond_rounding(scorer.model, ours, theirs, self.accelerator.device)
        if self._ranks.any(gap is not None):
            how_far = "on another rank" if gap is None else f"by {gap:.3g} on average"
            raise RuntimeError(
                f"{type(self).__name__}'s log-probs differ from those of TRL's own forward pass {how_far}, which is "
                "more than rounding. Use TRL's own trainer for this set-up, and please report it."
            )


def _batch(
    input_ids: Tensor, attention_mask: Tensor, width: int, support: Tensor | None, media: trunk.Media | None
) -> trunk.Batch:
    """Scores the attended tokens of the last `width` columns, as TRL's forward pass does."""
    response_mask = attention_mask[:, -width:]
    return trunk.Batch(input_ids, response_mask, attention_mask, support=support, own_positions=True, media=media)
