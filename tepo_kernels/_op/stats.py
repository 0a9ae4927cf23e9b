"""What `return_stats=True` returns."""

from typing import NamedTuple

from torch import Tensor

from ..backends.base import CLIPPED, RATIO, TOKENS
from .terms import Objective, totals


class TepoStats(NamedTuple):
    """Detached by-products of the loss. Means are over this call's unmasked tokens, whatever `num_tokens` is."""

    logp: Tensor  # shaped like the mask, 0 where masked
    entropy: Tensor | None  # likewise; None if the input was log-probs
    ratio: Tensor  # [B], the geometric-mean ratio before the clip; 1 for an empty sequence
    clip_fraction: Tensor  # the share of tokens whose term the clip holds constant
    approx_kl: Tensor  # the mean of exp(d) - 1 - d with d = logp - old_logp, which estimates KL(old || new)


def collect_stats(logp: Tensor, entropy: Tensor | None, terms: Tensor, objective: Objective) -> TepoStats:
    flat = logp.detach().flatten().where(objective.mask, 0)
    d = (flat - (flat if objective.old_logp is None else objective.old_logp)).where(objective.mask, 0)
    sums = totals(terms)
    tokens = sums[TOKENS].clamp(min=1)
    kl = totals((d.expm1() - d).expand(2, -1))[0]  # a lone row would be split between threads
    entropy = None if entropy is None else entropy.detach()
    return TepoStats(flat.view(logp.shape), entropy, terms[RATIO], sums[CLIPPED] / tokens, kl / tokens)
