"""This mixin puts a trainer of TRL's on the trunk. It is the one file that uses TRL's private names.

TRL generates, computes rewards and computes the loss as it always does. Three things change:

1. `_prepare_inputs` regroups the rows of each optimiser step, so that common prefixes share a micro-batch.
2. `_compute_loss` gets the log-probs from the trunk, and hands them to TRL's own loss for the gradient.
3. After the step's last micro-batch, TRL's loss runs again without a graph, on TRL's own micro-batches and the
   log-probs that we kept. That gives the loss and the metrics that TRL would have logged.
"""

import collections
import contextlib
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from transformers.models.mixtral.modeling_mixtral import load_balancing_loss_func

from ... import trunk
from ...trunk import EntropyOver, Logprobs, ZeroAdvantage, replaced
from . import images
from .config import PackingOptions
from .losses import Divisor, LossTraits
from .old_logp import DeferredOldLogp
from .rollout import Inputs, Rollout, as_a_batch, trained_tokens
from .schedule import Part, Schedule, regroup

if TYPE_CHECKING:
    _Trainer = Any
else:
    _Trainer = object

_PART = "packed_part"  # the key under which a `Part` travels in TRL's inputs

# A subclass that overrides one of these may have any loss at all.
_LOSS_METHODS = (
    "compute_loss",
    "_compute_loss",
    "_prepare_inputs",
    "_get_per_token_logps_and_entropies",
    "get_off_policy_mask",
    "get_gamma_weights",
    "get_high_entropy_mask",
)
_KNOWN_MODULES = ("tepo_kernels.", "transformers.", "trl.trainer.grpo_trainer", "trl.trainer.rloo_trainer")


class PackedTrainerMixin(_Trainer):
    """It goes before TRL's trainer among a class's bases. That class supplies the three methods that come first."""

    def _traits_of_trl_loss(self) -> LossTraits | None:
        """Describes TRL's loss under this config, or returns None if it is one that we do not know."""
        raise NotImplementedError

    def _placeholder_for_old_logp(self, like: Tensor) -> Tensor | None:
        """Returns what TRL gets in the place of the [B,T] old log-probs that we defer."""
        raise NotImplementedError

    def _with_old_logp(self, inputs: Inputs, deferred: Tensor | None, scored: Tensor) -> Inputs:
        """Returns the inputs with the deferred old log-probs, if any, and with a ratio of 1 outside `scored`."""
        raise NotImplementedError

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._packing = PackingOptions.of(self.args)
        self._warnings_given: set[str] = set()
        self._is_generating = False
        self._old_logp_was_deferred = False  # in the last generation for training
        self._needs_trl_forward = False  # Some rank's current micro-batch has inputs that cannot be split by row.
        self._microbatches_left = 0  # in this optimiser step
        self._rollout: Rollout | None = None
        self._rollout_needs_trl_forward = False  # on any rank
        self._deferred_old_logp: DeferredOldLogp | None = None
        self._schedule: Schedule | None = None
        self._tokens: collections.Counter[str] = collections.Counter()  # "padded" and "run", in this optimiser step

    # What the loss allows

    def _overridden(self, *names: str) -> str | None:
        """Returns the first of these methods that someone other than TRL or us has defined."""
        for name in names:
            for owner in (self, *type(self).__mro__):
                method = vars(owner).get(name)
                if method is not None and not (getattr(method, "__module__", None) or "").startswith(_KNOWN_MODULES):
                    return name
        return None

    def _loss_traits(self) -> LossTraits | None:
        return None if self._overridden(*_LOSS_METHODS) else self._traits_of_trl_loss()

    def _has_entropy_bonus(self) -> bool:
        return bool(self._entropy_bonus_enabled)

    def _zero_advantage(self, traits: LossTraits) -> ZeroAdvantage:
        if traits.trains_every_row or not self._packing.pack:
            return ZeroAdvantage.TRAIN
        if self._packing.log_entropy == "all" or traits.ties_rows_together:
            return ZeroAdvantage.SCORE
        return ZeroAdvantage.SKIP

    def _warn_once(self, consequence: str, cause: str) -> None:
        message = f"{type(self).__name__} {consequence}, since {cause}. The gradient is the same, but it is slower."
        if message not in self._warnings_given:
            self._warnings_given.add(message)
            warnings.warn(message, stacklevel=2)

    def _largest_on_any_rank(self, value: int) -> int:
        return int(self.accelerator.gather(torch.tensor([value], device=self.accelerator.device)).max())

    # Which rows each micro-batch runs

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        """Starts each optimiser step. Only this method knows when a step at the end of an epoch is short."""
        microbatches, num_items = super().get_batch_samples(*args, **kwargs)
        self._microbatches_left = len(microbatches)
        self._schedule = None
        return microbatches, num_items

    def _generate_and_score_completions(self, inputs: Any) -> Inputs:
        if self.model.training:
            self._old_logp_was_deferred = False
        with replaced(self.__dict__, "_is_generating", True):
            return dict(super()._generate_and_score_completions(inputs))

    def _prepare_inputs(self, generation_batch: Any) -> Inputs:
        inputs: Inputs = super()._prepare_inputs(generation_batch)
        if not self.model.training:
            media = images.media_of_a_microbatch(trunk.config_of(self.model), inputs)
            self._needs_trl_forward = bool(self._largest_on_any_rank(images.cannot_be_split(media)))
            return inputs

        self._tokens["padded"] += inputs["prompt_ids"].numel() + inputs["completion_ids"].numel()
        rollout = self._current_rollout()
        self._needs_trl_forward = self._rollout_needs_trl_forward
        if self._needs_trl_forward:
            return inputs
        traits = self._loss_traits()
        if traits is None:
            name = self._overridden(*_LOSS_METHODS)
            cause = f"{name} is overridden" if name else "it does not know this loss"
            self._warn_once("keeps TRL's micro-batches and trains all their rows", cause)
            return inputs

        if self._schedule is None or not self._schedule.remaining:
            self._schedule = self._next_schedule(rollout, traits)
        self._microbatches_left -= 1
        rows = self._schedule.remaining.popleft()
        if self.accelerator.sync_gradients:  # The weights move after this micro-batch.
            self._score_later_steps_on_policy(rollout, traits)
        part = Part(self._schedule, rows, is_last=not self._schedule.remaining)
        return {**(rollout.take(rows) if rows else {}), _PART: part}

    def _current_rollout(self) -> Rollout:
        if self._rollout is None or self._rollout.batches is not self._buffered_inputs:
            self._rollout = Rollout(self._buffered_inputs, trunk.config_of(self.model))
            self._schedule = None
            self._deferred_old_logp = DeferredOldLogp(self._rollout) if self._old_logp_was_deferred else None
            # TRL's forward pass makes other collective calls than ours, so all ranks must take the same one.
            on_this_rank = any(map(images.cannot_be_split, self._rollout.media))
            self._rollout_needs_trl_forward = bool(self._largest_on_any_rank(on_this_rank))
        return self._rollout

    def _next_schedule(self, rollout: Rollout, traits: LossTraits) -> Schedule:
        """Covers the micro-batches up to the end of this step, or of this pass over the rollout if that comes first."""
        first = self._step % self.args.steps_per_generation
        stop = min(first + max(self._microbatches_left, 1), len(rollout.batches))
        batches = list(range(first, stop))
        if self._deferred_old_logp is not None:
            self._deferred_old_logp.unscored_batches.difference_update(batches)
        return Schedule(rollout, batches, self._cut(rollout, batches, traits))

    def _cut(self, rollout: Rollout, batches: list[int], traits: LossTraits) -> list[list[int]]:
        """Returns the rows of these micro-batches of TRL's, regrouped if that is exact and can help."""
        as_in_trl = [rollout.rows_of([batch]) for batch in batches]
        if len(batches) < 2 or not self._packing.pack:
            return as_in_trl

        def agree_on_count(count: int) -> int:
            # DeepSpeed expects a backward pass for every micro-batch.
            return len(batches) if self.is_deepspeed_enabled else self._largest_on_any_rank(count)

        with self.accelerator.autocast():
            model = self._prepare_model(self.model_wrapped)
        cause = traits.ties_rows_together
        if self.args.neftune_noise_alpha:
            cause = "neftune_noise_alpha"
        if rollout.batches[0]["prompt_ids"].shape[1] + rollout.width > model.rotary.threshold:
            cause = "the model's rotary embedding"
        if cause:
            self._warn_once("keeps TRL's micro-batches", f"{cause} depends on which rows are in one")
        if cause or not model.mode.shares_prefixes:
            agree_on_count(len(batches))  # Another rank may be regrouping.
            return as_in_trl
        return regroup(rollout, batches, model.mode, self._zero_advantage(traits), agree_on_count)

    @torch.no_grad()
    def _score_later_steps_on_policy(self, rollout: Rollout, traits: LossTraits) -> None:
        """Finds the deferred old log-probs of the rows that this step does not train."""
        deferred = self._deferred_old_logp
        if deferred is None or not deferred.is_on_policy:
            return
        zero_advantage = self._zero_advantage(traits)
        logs_every_ratio = traits.logs_every_ratio and zero_advantage is ZeroAdvantage.SCORE
        needs_every_row = zero_advantage is ZeroAdvantage.TRAIN or logs_every_ratio

        for rows in self._cut(rollout, sorted(deferred.unscored_batches), traits):
            inputs = rollout.take(rows)
            batch = as_a_batch(inputs)
            needed = batch.all_rows if needs_every_row else batch.rows_with_an_advantage(inputs["advantages"])
            with self.accelerator.autocast():
                scorer = self._scorer(self.model_wrapped, batch)
                scores = trunk.logprobs(scorer, self._head_options(traits), rows=needed)
            deferred.keep(rows, scores.logp, needed)
        deferred.unscored_batches.clear()

    # Log-probs

    def _prepare_model(self, model: nn.Module) -> trunk.PreparedModel:
        # With this option TRL patches the head's `forward` to multiply in fp32, which the fused head can do too.
        casts = getattr(self.args, "cast_lm_head_to_fp32", False)
        return trunk.prepare(model, self.accelerator.device, pack=self._packing.pack, head_casts_to_fp32=casts)

    def _scorer(self, model: nn.Module, batch: trunk.Batch, with_aux_loss: bool = False) -> trunk.Scorer:
        router_loss = self._router_loss if with_aux_loss else None
        return trunk.Scorer(self._prepare_model(model), batch, router_loss, self._packing.max_layer_tokens)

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

    def _may_defer_old_logp(self) -> bool:
        """With a KL term, the pass may be the reference's. A subclass may read the old log-probs as it generates."""
        is_plain = self._loss_traits() is not None and not self._overridden("_generate_and_score_completions")
        return bool(self.model.training and self._packing.pack and not self.beta and is_plain)

    def _get_per_token_logps_and_entropies(
        self,
        model: nn.Module,
        input_ids: Tensor,
        attention_mask: Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        compute_entropy: bool = False,
        compute_aux_loss: bool = False,
        **inputs: Any,
    ) -> Any:
        """Scores every row. It serves TRL's old and reference passes, evaluation, and losses that we do not know."""
        media = images.media_of(trunk.config_of(model), input_ids, attention_mask, inputs)
        if self._is_generating:
            self._needs_trl_forward = bool(self._largest_on_any_rank(images.cannot_be_split(media)))
        if self._needs_trl_forward or images.cannot_be_split(media):
            self._warn_once("runs TRL's own forward pass", (media and media.obstacle) or "some rank's inputs need it")
            self._tokens["run"] += input_ids.numel() if torch.is_grad_enabled() else 0
            arguments = (model, input_ids, attention_mask, logits_to_keep, batch_size, compute_entropy)
            return super()._get_per_token_logps_and_entropies(*arguments, compute_aux_loss, **inputs)
        if self._is_generating and self._may_defer_old_logp():
            self._old_logp_was_deferred = True
            return self._placeholder_for_old_logp(input_ids[:, -logits_to_keep:]), None, None

        options = self._head_options(self._loss_traits())
        support = inputs.get("sampling_mask")
        size = batch_size or len(input_ids)
        results = []
        for first in range(0, len(input_ids), size):
            rows = slice(first, first + size)
            batch = trunk.Batch(
                input_ids[rows],
                response_mask=attention_mask[rows, -logits_to_keep:],
                attention_mask=attention_mask[rows],
                support=None if support is None else support[rows],
                own_positions=True,
                media=media and media.take(range(len(input_ids))[rows]),
            )
            with self.accelerator.autocast():
                scorer = self._scorer(model, batch, compute_aux_loss)
                results.append((*trunk.logprobs(scorer, options, compute_entropy), scorer.aux_loss))
            self._tokens["run"] += scorer.tokens_run if torch.is_grad_enabled() else 0

        logp, entropy, aux_loss = zip(*results, strict=True)
        return (
            torch.cat(logp),
            torch.cat(entropy) if compute_entropy else None,
            torch.stack(aux_loss).mean() if compute_aux_loss else None,
        )

    # The loss

    def _compute_loss(self, model: nn.Module, inputs: Inputs) -> Tensor:
        part = inputs.get(_PART)
        if part is None:
            loss: Tensor = super()._compute_loss(model, inputs)
            return loss
        if not part.rows:
            return torch.zeros((), device=self.accelerator.device, requires_grad=True)

        traits = self._loss_traits()
        assert traits is not None
        with self.accelerator.autocast():
            scorer = self._scorer(model, as_a_batch(inputs), self.aux_loss_enabled)
        loss = self._loss_of_part(scorer, inputs, part, traits)
        self._tokens["run"] += scorer.tokens_run

        if not traits.ties_rows_together:
            # This loss gives the gradient. The value that is logged comes from TRL's own micro-batches.
            logged_loss = self._log_as_trl_would(part.schedule, traits) if part.is_last else 0
            loss = loss - loss.detach() + logged_loss
        if self.accelerator.sync_gradients and self._deferred_old_logp is not None:
            self._deferred_old_logp.is_on_policy = False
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
        part.schedule.keep(part.rows, scores, was_scored)
        if self._deferred_old_logp is not None:
            self._deferred_old_logp.keep(part.rows, scores.logp, was_scored)
        return was_scored

    def _trl_loss(
        self, inputs: Inputs, rows: list[int], scores: Logprobs, was_scored: Tensor, aux_loss: Tensor | None = None
    ) -> Tensor:
        """Calls TRL's own loss, which finds these scores where it would have run the model."""
        deferred = None if self._deferred_old_logp is None else self._deferred_old_logp.of(rows, scores.logp)
        scored = trained_tokens(inputs) & was_scored[:, None].to(scores.logp.device)
        inputs = self._with_old_logp(inputs, deferred, scored)

        def given_scores(*args: Any, **kwargs: Any) -> tuple[Tensor | None, ...]:
            return scores.logp, scores.entropy, aux_loss

        with replaced(self.__dict__, "_get_per_token_logps_and_entropies", given_scores):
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

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        """Adds `tokens_run_fraction` to the logs at the end of each optimiser step."""
        loss = super().training_step(*args, **kwargs)
        if self.accelerator.sync_gradients:
            counts = torch.tensor([self._tokens["run"], self._tokens["padded"]], device=self.accelerator.device)
            run, padded = self.accelerator.reduce(counts, reduction="sum").tolist()
            self._metrics["train"]["tokens_run_fraction"].append(run / padded)
            self._tokens.clear()
        return loss
