"""Here the tokens of each sequence are split over ranks. One all-reduce of six sums for each gives its ratio."""

from typing import Any

import torch.distributed as dist
from torch import Tensor

from ...backends.base import LOSS, TOKENS
from ...backends.pytorch import finish, sequence_sums
from ..autograd import TepoLoss
from ..objective import Objective
from ..primitives import eager_only
from ..terms import as_sequences, totals


class _Share(TepoLoss):
    """The value is this rank's terms. The gradient is that of all ranks' terms, so backward needs no collective."""

    @staticmethod
    def forward(ctx: Any, logp: Tensor, objective: Objective, group: Any) -> tuple[Tensor, Tensor]:
        sequence_of_token, own_sums = sequence_sums(as_sequences(logp.flatten(), objective))
        whole_sums = own_sums.clone()
        dist.all_reduce(whole_sums, group=group)

        coef, whole_terms = finish(whole_sums, whole_sums, objective.low, objective.high)
        _, own_terms = finish(own_sums, whole_sums, objective.low, objective.high)
        terms = own_terms.to(logp.dtype)

        ctx.divisor = objective.divisor
        if ctx.divisor is None:
            ctx.divisor = totals(whole_terms.to(logp.dtype))[TOKENS].clamp(min=1)
        ctx.save_for_backward(logp, coef.to(logp.dtype)[sequence_of_token].where(objective.mask, 0))
        ctx.mark_non_differentiable(terms)
        return totals(terms)[LOSS] / ctx.divisor, terms


@eager_only
def loss(logp: Tensor, objective: Objective, group: Any) -> tuple[Tensor, Tensor]:
    return _Share.apply(logp, objective, group)
