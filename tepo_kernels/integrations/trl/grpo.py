"""This is TRL's `GRPOTrainer` on the packed trunk."""

import torch
from torch import Tensor
from trl import GRPOTrainer

from .losses import Divisor, LossTraits
from .mixin import PackedTrainerMixin
from .rollout import Inputs

OLD_LOGP = "old_per_token_logps"
_SAMPLER_LOGP = "sampling_per_token_logps"

_DIVISORS = {
    "dapo": Divisor.STEP,
    "cispo": Divisor.STEP,
    "vespo": Divisor.STEP,
    "grpo": Divisor.ROWS,
    "sapo": Divisor.ROWS,
    "dr_grpo": Divisor.ROWS,
    "luspo": Divisor.ROWS,
    "bnpo": Divisor.TOKENS,
}


class PackedGRPOTrainer(PackedTrainerMixin, GRPOTrainer):
    """Takes the arguments of `GRPOTrainer`, with any of its configs, and gives its gradients and its logged metrics.

    It skips padding, runs each shared prefix once, and builds no graph for responses whose advantage is zero.
    `PackedGRPOConfig` adds the options that tune this.
    """

    def _corrects_vllm(self) -> bool:
        return bool(self.use_vllm and self.vllm_importance_sampling_correction)

    def _traits_of_trl_loss(self) -> LossTraits | None:
        if self.loss_type not in _DIVISORS:
            return None
        options_that_tie_rows = {
            "top_entropy_quantile": self.top_entropy_quantile < 1,
            "entropy_coef": self._has_entropy_bonus(),
            "router_aux_loss_coef": self.aux_loss_enabled,
        }
        return LossTraits(
            _DIVISORS[self.loss_type],
            trains_every_row=bool(self.beta or self._has_entropy_bonus() or self.aux_loss_enabled),
            trains_entropy=self._has_entropy_bonus(),
            logs_every_ratio=self._corrects_vllm() or self.loss_type == "vespo",
            ties_rows_together=next((name for name, is_set in options_that_tie_rows.items() if is_set), None),
        )

    def _placeholder_for_old_logp(self, like: Tensor) -> None:
        return None  # TRL then leaves them out of its inputs.

    def _with_old_logp(self, inputs: Inputs, deferred: Tensor | None, scored: Tensor) -> Inputs:
        inputs = dict(inputs)
        old_logp = inputs.get(OLD_LOGP) if deferred is None else deferred
        if old_logp is not None:
            inputs[OLD_LOGP] = old_logp.where(scored, 0)  # The current log-probs are 0 there too.
        if inputs.get(_SAMPLER_LOGP) is not None:
            # TRL takes NaN for a token that has no gap to the sampler.
            inputs[_SAMPLER_LOGP] = inputs[_SAMPLER_LOGP].where(scored.any(1, keepdim=True), torch.nan)
        return inputs
