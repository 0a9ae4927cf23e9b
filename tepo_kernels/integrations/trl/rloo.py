"""This is TRL's `RLOOTrainer` on the packed trunk."""

import torch
from torch import Tensor
from trl import RLOOTrainer

from .losses import Divisor, LossTraits
from .mixin import PackedTrainerMixin
from .rollout import Inputs

_OLD_LOGP = "old_logps"  # one sum for each row


class PackedRLOOTrainer(PackedTrainerMixin, RLOOTrainer):
    """Takes the arguments of `RLOOTrainer`, with any of its configs, and gives its gradients and its logged metrics.

    It skips padding, runs each shared prefix once, and builds no graph for responses whose advantage is zero.
    `PackedRLOOConfig` adds the options that tune this.
    """

    def _traits_of_trl_loss(self) -> LossTraits:
        # RLOO's KL term is part of the reward, so it reaches the gradient only through the advantages.
        return LossTraits(
            Divisor.ROWS,
            trains_every_row=bool(self.aux_loss_enabled),
            ties_rows_together="router_aux_loss_coef" if self.aux_loss_enabled else None,
        )

    def _placeholder_for_old_logp(self, like: Tensor) -> Tensor:
        return torch.zeros_like(like, dtype=torch.float32)  # TRL sums them at once, and we replace that sum.

    def _with_old_logp(self, inputs: Inputs, deferred: Tensor | None, scored: Tensor) -> Inputs:
        if deferred is not None:
            return inputs | {_OLD_LOGP: deferred.where(scored, 0).sum(1)}
        return inputs | {_OLD_LOGP: inputs[_OLD_LOGP].where(scored.any(1), 0)}
