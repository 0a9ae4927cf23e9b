"""This module collects what `return_stats=True` returns."""

from typing import NamedTuple

from torch import Tensor

from ..backends.base import CLIPPED, RATIO, TOKENS
from ..backends.pytorch_pairs import row_sum
from .objective import Objective
from .terms import totals


class TepoStats(NamedTuple):
    """Detached by-products of the loss. Means are over this call's unmasked tokens, whatever `num_tokens` is."""

    logp: Tensor  # shaped like the mask, 0 where masked
    entropy: Tensor | None  # likewise; None if the input was log-probs
    ratio: Tensor  # [B], the geometric-mean ratio before the clip; 1 for an empty sequence
    clip_fraction: Tensor  # the share of tokens whose term the clip holds constant
    approx_kl: Tensor  # the mean of exp(d) - 1 - d with d = logp - old_logp, which estimates KL(old || new)


def collect_stats(logp: Tensor, entropy: Tensor | None, terms: Tensor, objective: Objective) -> TepoStats:
    new_logp = logp.detach().flatten().where(objective.mask, 0)
    old_logp = new_logp if objective.old_logp is None else objective.old_logp
    log_ratio = (new_logp - old_logp).where(objective.mask, 0)
    kl_of_each_token = log_ratio.expm1() - log_ratio
    kl = row_sum(kl_of_each_token[None])[0, 0]

    sums = totals(terms)
    tokens = sums[TOKENS].clamp(min=1)
    return TepoStats(
        logp=new_logp.view(logp.shape),
        entropy=None if entropy is None else entropy.detach(),
        ratio=terms[RATIO],
        clip_fraction=sums[CLIPPED] / tokens,
        approx_kl=kl / tokens,
    )
