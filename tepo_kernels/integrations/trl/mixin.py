"""This mixin puts a trainer of TRL's on the trunk.

TRL generates, computes rewards and computes the loss as it always does. Three things change:

1. `_prepare_inputs` regroups the rows of each optimiser step, so that each common prefix runs once.
2. `_compute_loss` gets the log-probs from the trunk, and hands them to TRL's own loss for the gradient.
3. After the step's last micro-batch, TRL's loss runs again without a graph, on TRL's own micro-batches and the
   log-probs that we kept. That gives the loss and the metrics that TRL would have logged.
"""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ... import trunk
from ...trunk import Logprobs, ZeroAdvantage, replaced
from .base import PART
from .forward import FORWARD, TrunkForwardMixin
from .inputs import ABOUT_IMAGES, SUPPORT
from .losses import Divisor, LossTraits
from .old_logp import DeferredOldLogp
from .overrides import first_overridden
from .rollout import Inputs, Rollout, as_a_batch, trained_tokens
from .schedule import Cut, Part, Schedule
from .state import Generation

# A subclass that overrides one of these may have any loss at all.
_LOSS_METHODS = (
    "compute_loss",
    "_compute_loss",
    "_prepare_inputs",
    FORWARD,
    "get_off_policy_mask",
    "get_gamma_weights",
    "get_high_entropy_mask",
)


class PackedTrainerMixin(TrunkForwardMixin):
    """It goes before TRL's trainer among a class's bases. That class supplies the methods that raise."""

    def _traits_of_trl_loss(self) -> LossTraits | None:
        """Describes TRL's loss under this config, or returns None if it is one that we do not know."""
        raise NotImplementedError

    def _with_old_logp(self, inputs: Inputs, deferred: Tensor | None, scored: Tensor) -> Inputs:
        """Returns the inputs with the deferred old log-probs, if any, and with a ratio of 1 outside `scored`."""
        raise NotImplementedError

    # What the loss allows

    def _loss_traits(self) -> LossTraits | None:
        return None if first_overridden(self, *_LOSS_METHODS) else self._traits_of_trl_loss()

    def _has_entropy_bonus(self) -> bool:
        return bool(self._entropy_bonus_enabled)

    def _zero_advantage(self, traits: LossTraits) -> ZeroAdvantage:
        if traits.trains_every_row or not self._packing.pack:
            return ZeroAdvantage.TRAIN
        if self._packing.log_entropy == "all" or traits.ties_rows_together:
            return ZeroAdvantage.SCORE
        return ZeroAdvantage.SKIP

    # Which rows each micro-batch runs

    def _generate_and_score_completions(self, inputs: Any) -> Inputs:
        state = self._step_state
        generation = Generation(self._widest_batch_to_defer())
        with replaced(vars(state), "generation", generation):
            outputs = dict(super()._generate_and_score_completions(inputs))
        if self.model.training:
            state.old_logp_is_missing = generation.deferred_old_logp
        return outputs

    def _widest_batch_to_defer(self) -> float:
        """Returns 0 unless the training pass would give the same old log-probs as a pass of their own.

        With a KL term, the pass may be the reference's. A subclass may read the old log-probs as it generates.
        """
        is_plain = self._loss_traits() is not None and not first_overridden(self, "_generate_and_score_completions")
        if not (self.model.training and self._packing.pack and not self.beta and is_plain):
            return 0
        model = self._prepare_model(self.model_wrapped)
        return model.rotary.threshold if model.skips_rows and not model.is_random else 0

    def _prepare_inputs(self, generation_batch: Any) -> Inputs:
        inputs: Inputs = super()._prepare_inputs(generation_batch)
        state = self._step_state
        if not self.model.training:
            state.needs_trl_forward = self._some_rank_needs_trl_forward([self._media_of_a_microbatch(inputs)])
            return inputs

        self._count_padded_tokens(inputs)
        rollout = self._current_rollout()
        state.needs_trl_forward = rollout.needs_trl_forward
        if state.needs_trl_forward:
            return inputs

        traits = self._loss_traits()
        if traits is None:
            name = first_overridden(self, *_LOSS_METHODS)
            reason = f"{name} is overridden" if name else "it does not know this loss"
            self._warn_of_a_fallback("keeps TRL's micro-batches and trains all their rows", reason)
            return inputs

        if state.schedule is None or not state.schedule.remaining:
            state.schedule = self._next_schedule(rollout, traits)
        inputs = self._inputs_of_the_next_part()
        if self.accelerator.sync_gradients:  # The weights move after this micro-batch.
            self._score_later_steps_on_policy(rollout, traits)
        return inputs

    def _current_rollout(self) -> Rollout:
        state = self._step_state
        is_new = self._reads_a_new_rollout()
        assert state.rollout is not None
        if is_new:
            state.old_logp = DeferredOldLogp(state.rollout) if state.old_logp_is_missing else None
            if not state.rollout.needs_trl_forward:
                self._compare_the_first_rollout_of_its_kind(state.rollout)
        return state.rollout

    def _next_schedule(self, rollout: Rollout, traits: LossTraits) -> Schedule:
        batches = self._batches_to_schedule(rollout)
        if self._step_state.old_logp is not None:
            self._step_state.old_logp.unscored_batches.difference_update(batches)
        return Schedule(rollout, batches, self._cut(rollout, batches, traits, self._zero_advantage(traits)))

    def _cut(self, rollout: Rollout, batches: list[int], traits: LossTraits, zero_advantage: ZeroAdvantage) -> Cut:
        splits_groups = rollout.rows_per_batch < self.num_generations
        return self._regrouped(rollout, batches, zero_advantage, traits.ties_rows_together, splits_groups)

    @torch.no_grad()
    def _score_later_steps_on_policy(self, rollout: Rollout, traits: LossTraits) -> None:
        """Finds the deferred old log-probs of the rows that this step does not train."""
        deferred = self._step_state.old_logp
        if deferred is None or not deferred.is_on_policy:
            return
        zero_advantage = self._zero_advantage(traits)
        logs_every_ratio = traits.logs_every_ratio and zero_advantage is ZeroAdvantage.SCORE
        needs_every_row = zero_advantage is ZeroAdvantage.TRAIN or logs_every_ratio

        planned_as = ZeroAdvantage.TRAIN if needs_every_row else ZeroAdvantage.SKIP
        for rows, stop in self._cut(rollout, sorted(deferred.unscored_batches), traits, planned_as).with_stops():
            inputs = rollout.take(rows)
            batch = as_a_batch(inputs)
            needed = batch.all_rows if needs_every_row else batch.rows_with_an_advantage(inputs["advantages"])
            with self.accelerator.autocast():
                scorer = self._scorer(self.model_wrapped, batch, stop=stop)
                scores = trunk.logprobs(scorer, self._head_options(traits), rows=needed)
            deferred.keep(rows, scores.logp, needed)
        deferred.unscored_batches.clear()

    # The loss

    def _compute_loss(self, model: nn.Module, inputs: Inputs) -> Tensor:
        part = inputs.get(PART)
        if part is None:
            loss: Tensor = super()._compute_loss(model, inputs)
            return loss
        if not part.rows:
            return self._loss_of_an_empty_part()

        traits = self._loss_traits()
        assert traits is not None
        scorer = self._scorer(model, as_a_batch(inputs), self.aux_loss_enabled, part.stop)
        scorer.step_trains_the_tower = part.schedule.trains_the_tower
        loss = self._loss_of_part(scorer, inputs, part, traits)
        self._step_state.tokens["run"] += scorer.tokens_run

        if not traits.ties_rows_together:
            # This loss gives the gradient. The value that is logged comes from TRL's own micro-batches.
            logged_loss = self._log_as_trl_would(part.schedule, traits) if part.is_last else 0
            loss = loss - loss.detach() + logged_loss
        if self.accelerator.sync_gradients and self._step_state.old_logp is not None:
            self._step_state.old_logp.is_on_policy = False
        return loss

    def _loss_of_part(self, scorer: trunk.Scorer, inputs: Inputs, part: Part, traits: LossTraits) -> Tensor:
        """Runs the model, and returns a loss whose gradient is these rows' share of TRL's."""
        has_advantage = scorer.batch.rows_with_an_advantage(inputs["advantages"])
        with self.accelerator.autocast():
            scores = trunk.logprobs_for_a_loss(
                scorer, self._head_options(traits), True, has_advantage, self._zero_advantage(traits)
            )
        was_scored = self._keep_scores(part, scores, has_advantage, traits)

        if traits.ties_rows_together:  # This is one of TRL's own micro-batches, so TRL logs it right away.
            return self._trl_loss(inputs, part.rows, scores, was_scored, scorer.aux_loss)
        if traits.divisor is not Divisor.STEP and scores.logp.requires_grad:
            scores.logp.register_hook(part.schedule.weights(part.rows, inputs, traits.divisor).mul)
        with self._without_logging():
            return self._trl_loss(inputs, part.rows, scores, was_scored)

    def _keep_scores(self, part: Part, scores: Logprobs, has_advantage: Tensor, traits: LossTraits) -> Tensor:
        """Keeps the scores for the logs and as old log-probs. Returns a [B] mask of the rows that have any."""
        was_scored = has_advantage | (self._zero_advantage(traits) is not ZeroAdvantage.SKIP)
        part.schedule.keep(part.rows, scores.logp, scores.entropy, was_scored)
        if self._step_state.old_logp is not None:
            self._step_state.old_logp.keep(part.rows, scores.logp, was_scored)
        return was_scored

    def _trl_loss(
        self, inputs: Inputs, rows: list[int], scores: Logprobs, was_scored: Tensor, aux_loss: Tensor | None = None
    ) -> Tensor:
        """Calls TRL's own loss, which finds these scores where it would have run the model."""
        old_logp = self._step_state.old_logp
        deferred = None if old_logp is None else old_logp.of(rows, scores.logp)
        scored = trained_tokens(inputs) & was_scored[:, None].to(scores.logp.device)
        inputs = self._with_old_logp(inputs, deferred, scored)

        def given_scores(
            *_: Any, compute_entropy: bool, compute_aux_loss: bool, **arguments: Any
        ) -> tuple[Tensor | None, ...]:
            for name, value in arguments.items():
                if value is not None and name not in (*ABOUT_IMAGES, SUPPORT):
                    raise RuntimeError(f"TRL gives its model {name}, which the trunk was not given; use TRL's trainer.")
            return scores.logp, scores.entropy, aux_loss

        with replaced(self.__dict__, FORWARD, given_scores):
            loss: Tensor = super()._compute_loss(self.model_wrapped, inputs)
        return loss

    @contextlib.contextmanager
    def _capturing_metrics(self) -> Iterator[dict[str, list[float]]]:
        """Yields the training metrics that TRL records inside the block, which do not reach its logs."""
        captured: dict[str, list[float]] = collections.defaultdict(list)
        with replaced(self._metrics, "train", captured):
            yield captured

    @contextlib.contextmanager
    def _without_logging(self) -> Iterator[None]:
        """Discards TRL's metrics and keeps their collectives local, since the ranks now have different rows."""

        def local(tensor: Tensor, **_: Any) -> Tensor:
            return tensor

        accelerator = self.accelerator.__dict__
        with self._capturing_metrics(), replaced(accelerator, "gather", local), replaced(accelerator, "reduce", local):
            yield

    # The logs

    def _batches_to_log(self, schedule: Schedule) -> list[list[int]]:
        """Returns the rows of each micro-batch for which TRL computes its metrics. It logs the mean of those."""
        return [schedule.rollout.rows_of([batch]) for batch in schedule.batches]

    @torch.no_grad()
    def _log_as_trl_would(self, schedule: Schedule, traits: LossTraits) -> Tensor:
        """Runs TRL's loss on its own micro-batches, logs its metrics, and returns the sum of their losses."""
        loss = torch.zeros((), device=self.accelerator.device)
        with self._capturing_metrics() as metrics:
            for rows in self._batches_to_log(schedule):
                inputs = schedule.rollout.take(rows)
                scores, was_scored = schedule.scores_of(rows, width=inputs["completion_ids"].shape[1])
                loss += self._trl_loss(inputs, rows, scores, was_scored)

        if self._zero_advantage(traits) is ZeroAdvantage.SKIP:  # TRL has counted the skipped rows' entropy as 0.
            entropy, tokens = self.accelerator.reduce(schedule.entropy_and_tokens(), reduction="sum").tolist()
            metrics["entropy"] = [entropy / max(tokens, 1)]
        for name, values in metrics.items():
            # A value that stands for several micro-batches counts as often in TRL's mean.
            self._metrics["train"][name] += values * (len(schedule.batches) // len(values))
        return loss
