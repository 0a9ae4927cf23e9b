"""This mixin has what all our TRL trainers share: it reads a rollout, and regroups the rows of each optimiser step.

It, `forward`, `mixin` and `distillation` are the only files that use TRL's private names.
"""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ... import trunk
from ..._notices import Notices
from ...trunk import ZeroAdvantage
from . import versions
from .config import PackingOptions
from .inputs import media_of_each_chunk, why_not_the_trunk
from .rollout import Inputs, Rollout
from .schedule import Cut, batch_and_advantage, regroup
from .state import StepState

if TYPE_CHECKING:
    _Trainer = Any
else:
    _Trainer = object

PART = "packed_part"  # the key under which a `Part` travels in TRL's inputs


class TrunkTrainerMixin(_Trainer):
    """It goes before TRL's trainer among a class's bases."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        versions.refuse_an_untested_version()
        super().__init__(*args, **kwargs)
        self._packing = PackingOptions.of(self.args)
        self._notices = Notices()
        self._step_state = StepState()

    @property
    def _ranks(self) -> trunk.Ranks:
        return trunk.Ranks.of_the_world(self.accelerator.device)

    def _warn_of_a_fallback(self, consequence: str, reason: str) -> None:
        name = type(self).__name__
        self._notices.warn(f"{name} {consequence}, since {reason}. The gradient is the same, but it is slower.")

    def _prepare_model(self, model: nn.Module) -> trunk.PreparedModel:
        # With this option TRL patches the head's `forward` to multiply in fp32, which the fused head can do too.
        casts = getattr(self.args, "cast_lm_head_to_fp32", False)
        with self.accelerator.autocast():
            return trunk.prepare(model, self.accelerator.device, pack=self._packing.pack, head_casts_to_fp32=casts)

    def _model_to_plan_for(
        self, model: nn.Module, batch: trunk.Batch
    ) -> tuple[trunk.PreparedModel, trunk.Keeping | None]:
        prepared = self._prepare_model(model)
        with self.accelerator.autocast():
            return prepared, trunk.keeping_for(prepared, batch, self.accelerator.device)

    # TRL's inputs

    def _read_media(
        self, input_ids: Tensor, attention_mask: Tensor, arguments: dict[str, Any], chunks: list[slice]
    ) -> list[trunk.Media | None]:
        def process(images: list[Any], ids: Tensor) -> Any:
            return self._get_image_inputs(images, ids)

        config = trunk.config_of(self.model)
        return media_of_each_chunk(config, input_ids, attention_mask, arguments, chunks, process)

    def _media_of_a_microbatch(self, inputs: Inputs) -> trunk.Media | None:
        """A result that has a `reason` needs TRL's own forward pass."""
        raise NotImplementedError

    def _some_rank_needs_trl_forward(self, all_media: list[trunk.Media | None]) -> bool:
        """TRL's forward pass makes other collective calls than ours, so all ranks must take the same one."""
        reason = why_not_the_trunk(all_media)
        is_needed = self._ranks.any(reason is not None)
        if is_needed:
            self._warn_of_a_fallback("runs TRL's own forward pass", reason or "another rank's inputs need it")
        return is_needed

    def _reads_a_new_rollout(self) -> bool:
        """Keeps the rollout on which TRL is training in the step's state, and says whether it has changed."""
        state = self._step_state
        batches = self._buffered_inputs
        if state.rollout is not None and state.rollout.batches is batches:
            return False
        media = list(map(self._media_of_a_microbatch, batches))
        state.rollout = Rollout(batches, media, self._some_rank_needs_trl_forward(media))
        state.schedule = None
        return True

    # Which rows each micro-batch runs

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        """Starts each optimiser step. Only this method knows when a step at the end of an epoch is short."""
        microbatches, num_items = super().get_batch_samples(*args, **kwargs)
        self._step_state.microbatches_left = len(microbatches)
        self._step_state.schedule = None
        return microbatches, num_items

    def _batches_to_schedule(self, rollout: Rollout) -> list[int]:
        """Returns those up to the end of this step, or of this pass over the rollout if that comes first."""
        first = self._step % len(rollout.batches)
        stop = min(first + max(self._step_state.microbatches_left, 1), len(rollout.batches))
        return list(range(first, stop))

    def _regrouped(
        self,
        rollout: Rollout,
        batches: list[int],
        zero_advantage: ZeroAdvantage,
        reason: str | None,
        splits_groups: bool,
    ) -> Cut:
        """Returns the rows of these micro-batches of TRL's, regrouped if that is exact and can help.

        `reason` names whatever else depends on which rows are in a micro-batch. With `splits_groups`, rows that answer
        one prompt are known to lie in several.
        """
        as_in_trl = Cut([rollout.rows_of([batch]) for batch in batches])
        if len(batches) < 2 or not self._packing.pack:
            return as_in_trl

        def agree_on_count(count: int) -> int:
            # DeepSpeed expects a backward pass for every micro-batch.
            return len(batches) if self.is_deepspeed_enabled else self._ranks.largest(count)

        rows = rollout.rows_of(batches)
        batch, has_advantage = batch_and_advantage(rollout.take(rows))
        model, keeping = self._model_to_plan_for(self.model_wrapped, batch)
        if self.args.neftune_noise_alpha:
            reason = "neftune_noise_alpha"
        if rollout.width_with_prompts > model.rotary.threshold:
            reason = "the model's rotary embedding"
        if reason:
            self._warn_of_a_fallback("keeps TRL's micro-batches", f"{reason} depends on which rows are in one")
        if reason or not model.mode.shares_prefixes:
            agree_on_count(len(batches))  # Another rank may be regrouping.
            return as_in_trl
        if model.is_random and splits_groups:
            self._notices.warn(
                "Each micro-batch runs its own prompts, since the model has dropout. Without it, each prompt "
                "would run once. disable_dropout=True switches off most kinds, LoRA's included."
            )

        rows_to_plan = trunk.rows_to_plan(model, batch, has_advantage.tolist())
        cut = regroup(rows_to_plan, model.mode, keeping, rollout.rows_per_batch, zero_advantage, agree_on_count)
        return cut._replace(microbatches=[[rows[index] for index in part] for part in cut.microbatches])

    def _inputs_of_the_next_part(self) -> Inputs:
        state = self._step_state
        assert state.schedule is not None
        state.microbatches_left -= 1
        part = state.schedule.next_part()
        inputs = state.schedule.rollout.take(part.rows) if part.rows else {}
        return {**inputs, PART: part}

    def _loss_of_an_empty_part(self) -> Tensor:
        return torch.zeros((), device=self.accelerator.device, requires_grad=True)

    # The logs

    def _count_padded_tokens(self, inputs: Inputs) -> None:
        self._step_state.tokens["padded"] += inputs["prompt_ids"].numel() + inputs["completion_ids"].numel()

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        """Adds `tokens_run_fraction` to the logs at the end of each optimiser step."""
        try:
            loss = super().training_step(*args, **kwargs)
        except BaseException:
            if self._step_state.schedule is not None:
                self._step_state.schedule.abandon()
            raise
        if self.accelerator.sync_gradients:
            tokens = self._step_state.tokens
            counts = torch.tensor([tokens["run"], tokens["padded"]], device=self.accelerator.device)
            run, padded = self.accelerator.reduce(counts, reduction="sum").tolist()
            self._metrics["train"]["tokens_run_fraction"].append(run / padded)
            tokens.clear()
        return loss
