"""Sequences whose tokens are split over ranks: one all-reduce of six sums for each."""

from typing import Any

import torch.distributed as dist
from torch import Tensor

from ...backends.base import LOSS, TOKENS, Sequences
from ...backends.pytorch import finish, sequence_sums
from ..autograd import TepoLoss
from ..primitives import eager_only
from ..terms import Objective, totals


class _Share(TepoLoss):
    """The value is this rank's terms. The gradient is that of all ranks' terms, so backward needs no collective."""

    @staticmethod
    def forward(ctx: Any, logp: Tensor, objective: Objective, group: Any) -> tuple[Tensor, Tensor]:
        old_logp, adv, mask, offsets, adv_per_token, low, high, divisor = objective
        flat = logp.flatten()
        old_logp = flat if old_logp is None else old_logp
        owner, mine = sequence_sums(Sequences(flat, old_logp, adv, mask, offsets, adv_per_token, low, high))
        dist.all_reduce(whole := mine.clone(), group=group)
        coef, all_terms = (part.to(logp.dtype) for part in finish(whole, whole, low, high))
        terms = finish(mine, whole, low, high)[1].to(logp.dtype)

        ctx.divisor = totals(all_terms)[TOKENS].clamp(min=1) if divisor is None else divisor
        ctx.save_for_backward(logp, coef[owner].where(mask, 0))
        ctx.mark_non_differentiable(terms)
        return totals(terms)[LOSS] / ctx.divisor, terms


@eager_only
def loss(logp: Tensor, objective: Objective, group: Any) -> tuple[Tensor, Tensor]:
    return _Share.apply(logp, objective, group)
