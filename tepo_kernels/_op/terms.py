"""The loss as a function of log-probs: its arguments in one layout, and its terms for each sequence."""

from typing import NamedTuple

from torch import Tensor

from ..backends.base import LOSS, TOKENS
from . import primitives


class Objective(NamedTuple):
    """Everything the loss needs besides the log-probs, with the tokens of all sequences laid end to end."""

    old_logp: Tensor | None  # [tokens]
    adv: Tensor  # [tokens] or [B]
    mask: Tensor  # [tokens] bool
    offsets: Tensor  # [B+1] int64
    adv_per_token: bool
    low: float
    high: float
    divisor: Tensor | float | None  # N; None for the unmasked tokens, which the terms count anyway


def sequence_terms(logp: Tensor, objective: Objective, backend: str | None) -> tuple[Tensor, Tensor]:
    """N * dloss/dlogp for each token, and the terms of each sequence."""
    old_logp, adv, mask, offsets, adv_per_token, low, high, _ = objective
    old_logp = logp if old_logp is None else old_logp  # not a constant ratio of 1: a NaN must reach the loss
    return primitives.sequence_terms(logp, old_logp, adv, mask, offsets, adv_per_token, low, high, backend)


def totals(terms: Tensor) -> Tensor:
    """Sums the terms over sequences. With several rows to sum, torch gives each to one thread: a fixed order."""
    return terms.sum(1)


def loss_and_divisor(terms: Tensor, objective: Objective) -> tuple[Tensor, Tensor | float]:
    sums = totals(terms).unbind()
    divisor = sums[TOKENS].clamp_min(1) if objective.divisor is None else objective.divisor
    return sums[LOSS] / divisor, divisor
