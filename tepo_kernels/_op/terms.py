"""These functions take log-probs to the terms of each sequence, and those to the loss."""

from torch import Tensor

from ..backends.base import LOSS, TOKENS, Sequences
from . import primitives
from .objective import Objective


def as_sequences(logp: Tensor, objective: Objective) -> Sequences:
    """On-policy, the old log-probs are the new ones. A constant ratio of 1 would keep a NaN from the loss."""
    return Sequences(
        logp=logp,
        old_logp=logp if objective.old_logp is None else objective.old_logp,
        adv=objective.adv,
        mask=objective.mask,
        offsets=objective.offsets,
        adv_per_token=objective.adv_per_token,
        low=objective.low,
        high=objective.high,
    )


def sequence_terms(logp: Tensor, objective: Objective, backend: str | None) -> tuple[Tensor, Tensor]:
    """Returns N * dloss/dlogp for each token, and the terms of each sequence."""
    return primitives.sequence_terms(*as_sequences(logp, objective), backend)


def totals(terms: Tensor) -> Tensor:
    """Sums the terms over sequences. With several rows to sum, torch gives each to one thread, in a fixed order."""
    return terms.sum(1)


def loss_and_divisor(terms: Tensor, objective: Objective) -> tuple[Tensor, Tensor | float]:
    sums = totals(terms).unbind()
    divisor = sums[TOKENS].clamp_min(1) if objective.divisor is None else objective.divisor
    return sums[LOSS] / divisor, divisor
