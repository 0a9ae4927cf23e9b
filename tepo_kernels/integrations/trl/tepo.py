"""This is `PackedGRPOTrainer` set to TEPO, whose loss one fused op computes."""

import logging
from typing import Any

from torch import Tensor
from trl import GRPOConfig, GRPOTrainer

from ... import trunk
from .config import TEPO_SETTINGS, TEPOConfig
from .grpo import OLD_LOGP, PackedGRPOTrainer
from .losses import LossTraits
from .rollout import Inputs
from .schedule import Part, Schedule


def _is_not_advice_against_tepo(record: logging.LogRecord) -> bool:
    """TRL takes TEPO's two settings for a mistaken attempt at GSPO, and advises another `loss_type`."""
    return "To reproduce the GSPO paper" not in record.getMessage()


class TEPOTrainer(PackedGRPOTrainer):
    """Takes the arguments of `GRPOTrainer`, but only with a config whose loss is TEPO, such as `TEPOConfig`.

    Plain TEPO runs as one fused op. An option that adds to the loss, weighs it or masks it runs TRL's own loss.
    """

    def __init__(
        self, model: Any, reward_funcs: Any = None, args: GRPOConfig | None = None, *others: Any, **named: Any
    ) -> None:
        args = args or TEPOConfig("tepo")
        for option, value in TEPO_SETTINGS.items():
            if getattr(args, option) != value:
                raise ValueError(
                    f"{option} is {getattr(args, option)!r}, but TEPO needs {value!r}; set it so, or use TEPOConfig. "
                    "To keep this loss and still get the speed, use PackedGRPOTrainer."
                )
        logger = logging.getLogger(GRPOTrainer.__module__)
        logger.addFilter(_is_not_advice_against_tepo)
        try:
            super().__init__(model, reward_funcs, args, *others, **named)
        finally:
            logger.removeFilter(_is_not_advice_against_tepo)

    def _batches_to_log(self, schedule: Schedule) -> list[list[int]]:
        """TEPO does not depend on the micro-batches, and so its metrics are those of the whole step."""
        return [schedule.rollout.rows_of(schedule.batches)]

    def _loss_of_part(self, scorer: trunk.Scorer, inputs: Inputs, part: Part, traits: LossTraits) -> Tensor:
        is_masked = self.args.delta is not None or self.off_policy_mask_threshold is not None
        if is_masked or self._corrects_vllm() or traits.trains_every_row or traits.ties_rows_together:
            return super()._loss_of_part(scorer, inputs, part, traits)

        old_logp = inputs.get(OLD_LOGP)
        deferred = self._step_state.old_logp
        if deferred is not None and not deferred.is_on_policy:
            old_logp = deferred.of(part.rows, current_logp=inputs["advantages"].new_zeros(scorer.batch.mask.shape))

        # TRL counts the tokens of a whole rollout on all ranks, and a rollout may span several steps.
        share_of_rollout = self.current_gradient_accumulation_steps / self.args.steps_per_generation
        num_tokens = inputs["num_items_in_batch"].clamp(min=1) / self.accelerator.num_processes * share_of_rollout
        tepo_inputs = trunk.TepoInputs(old_logp, inputs["advantages"], num_tokens, self.epsilon_low, self.epsilon_high)
        with self.accelerator.autocast():
            options = self._head_options(traits)
            loss, stats = trunk.tepo_loss_and_stats(scorer, options, tepo_inputs, self._zero_advantage(traits))

        has_advantage = scorer.batch.rows_with_an_advantage(inputs["advantages"])
        self._keep_scores(part, trunk.Logprobs(stats.logp, stats.entropy), has_advantage, traits)
        return loss
