"""This is the maths of a divergence in plain torch, on [rows,V] logits that have had their softcap.

`base.PairStats` defines the words. Here each of its fields is [rows,1], or [rows,parts] before a merge.
"""

import math

import torch
from torch import Tensor

from .base import Kind, Pairs, PairStats

_NEAR = 0.5  # Two probabilities whose logs are closer than this are subtracted by expm1.
_LARGEST_LOG_RATIO = 1000.0  # exp gives 0 for minus this, even in fp64.


def row_sum(values: Tensor) -> Tensor:
    """torch splits a lone row between threads, which would tie its rounding to their number."""
    return values.expand(2, -1).sum(1, keepdim=True)[:1] if len(values) == 1 else values.sum(1, keepdim=True)


def _difference(a: Tensor, b: Tensor, log_ratio: Tensor) -> Tensor:
    """Returns a - b, given log(a / b). That is NaN if both are 0."""
    return torch.where(log_ratio.abs() < _NEAR, b * log_ratio.expm1(), a - b)


def _weighted(weights: Tensor, values: Tensor) -> Tensor:
    """An impossible token adds nothing, whatever its value is."""
    return (weights * values).masked_fill_(weights == 0, 0)


def _gap(logits: Tensor, targets: Tensor, top: Tensor, target_top: Tensor, temperature: float) -> Tensor:
    """Taking a top from its logits rounds, and would drown a small gap. Only an offset between the sides needs that."""
    has_an_offset = (top - target_top).abs() >= 2 * temperature
    offset = top.where(has_an_offset, 0)
    target_offset = target_top.where(has_an_offset, 0)
    return (logits - offset) - (targets - target_offset) - ((top - offset) - (target_top - target_offset))


def _log_of_the_totals(stats: PairStats) -> Tensor:
    """Returns log(total / target_total)."""
    relative_excess = stats.excess / stats.target_total
    return torch.where(relative_excess.abs() < _NEAR, relative_excess.log1p(), (stats.total / stats.target_total).log())


def _or_nan(values: Tensor, stats: PairStats) -> Tensor:
    """A side has no distribution if it holds a NaN, or if all its logits are -inf."""
    return values.where((stats.total > 0) & (stats.target_total > 0), math.nan)


def of_single_tokens(logits: Tensor, targets: Tensor) -> PairStats:
    """Returns the statistics that each token would have if it were a row of its own."""
    zero = logits.new_zeros(())
    one = logits.new_ones(())
    return PairStats(zero, zero, logits, targets, targets, one, one, zero, zero, zero)


def merged(parts: PairStats, kind: int, temperature: float) -> PairStats:
    """Joins the parts of each row, which may be tokens or a split vocabulary's shards. A JSD is 0 until `mixed`."""
    lowest = torch.finfo(parts.top.dtype).min
    top, likeliest = parts.top.max(1, keepdim=True)
    top = top.clamp(min=lowest)
    target_top = parts.target_top.amax(1, keepdim=True).clamp(min=lowest)
    target_at_top = parts.target_at_top.gather(1, likeliest)

    def gap_of(logits: Tensor, targets: Tensor) -> Tensor:
        return _gap(logits, targets, top, target_top, temperature)

    below = parts.top - top
    gaps = gap_of(parts.top, parts.target_top)
    factors = (below / temperature).exp_()
    target_factors = (parts.target_top - target_top).div_(temperature).exp_()

    # The excess has two equal forms, but only this choice keeps each term below the new totals.
    total_of_the_larger = parts.total.where(factors > target_factors, parts.target_total)
    excesses = total_of_the_larger * _difference(factors, target_factors, gaps / temperature)
    excesses += parts.excess * torch.minimum(factors, target_factors)

    def moved(sums: Tensor, totals: Tensor, own_factors: Tensor, shifts: Tensor) -> Tensor:
        """Restates the weighted sums of the parts, whose values all move by `shifts`."""
        return row_sum(_weighted(own_factors * totals, sums / totals + shifts))

    gap_at_top = gap_of(top, target_at_top)
    weighted_gap = torch.zeros_like(top)
    if kind == Kind.REVERSE_KL:
        shifts = gap_of(parts.top, parts.target_at_top) - gap_at_top
        weighted_gap = moved(parts.weighted_gap, parts.total, factors, shifts)
    if kind == Kind.FORWARD_KL:
        weighted_gap = moved(parts.weighted_gap, parts.target_total, target_factors, gaps)

    sums = PairStats(
        divergence=torch.zeros_like(top),
        entropy=torch.zeros_like(top),
        top=top,
        target_top=target_top,
        target_at_top=target_at_top,
        total=row_sum(factors * parts.total),
        target_total=row_sum(target_factors * parts.target_total),
        excess=row_sum(excesses),
        weighted_gap=weighted_gap,
        weighted_logit=moved(parts.weighted_logit, parts.total, factors, below),
    )
    return _finished(sums, gap_at_top, kind, temperature)


def _finished(sums: PairStats, gap_at_top: Tensor, kind: int, temperature: float) -> PairStats:
    divergence = sums.divergence
    if kind == Kind.REVERSE_KL:
        divergence = (sums.weighted_gap / sums.total + gap_at_top) / temperature - _log_of_the_totals(sums)
    if kind == Kind.FORWARD_KL:
        divergence = _log_of_the_totals(sums) - sums.weighted_gap / sums.target_total / temperature

    # A gap of inf may have turned into NaN on its way here.
    divergence = divergence.clamp(min=0).where(divergence.isfinite(), math.inf)
    entropy = sums.total.log() - sums.weighted_logit / sums.total / temperature
    return sums._replace(divergence=_or_nan(divergence, sums), entropy=entropy)


class _Normalised:
    """Holds the tokens of rows whose totals are known. p is the model, q is the target, and m is their mixture."""

    def __init__(self, logits: Tensor, targets: Tensor, stats: PairStats, pairs: Pairs) -> None:
        self.pairs = pairs
        self.stats = stats
        self.targets = targets
        self.below = logits - stats.top
        self.p = (self.below / pairs.temperature).exp_().div_(stats.total)
        self.gap = _gap(logits, targets, stats.top, stats.target_top, pairs.temperature)
        self.gap_at_top = _gap(stats.top, stats.target_at_top, stats.top, stats.target_top, pairs.temperature)

    def q(self) -> Tensor:
        return (self.targets - self.stats.target_top).div_(self.pairs.temperature).exp_().div_(self.stats.target_total)

    def log_p_over_q(self, gap: Tensor) -> Tensor:
        return gap / self.pairs.temperature - _log_of_the_totals(self.stats)

    def logs_over_m(self, gap: Tensor) -> tuple[Tensor, Tensor]:
        """Returns log(p / m) and log(q / m)."""
        log_ratio = self.log_p_over_q(gap).nan_to_num_(0).clamp_(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
        beta = self.pairs.beta
        share_of_the_smaller = torch.full_like(log_ratio, 1 - beta).masked_fill_(log_ratio > 0, beta)
        log_larger_over_m = -(share_of_the_smaller * (-log_ratio.abs()).expm1_()).log1p_()
        return log_larger_over_m + log_ratio.clamp(max=0), log_larger_over_m - log_ratio.clamp(min=0)

    def less_that_at_the_top(self, log_p_over_m: Tensor) -> Tensor:
        at_top, _ = self.logs_over_m(self.gap_at_top)
        return (log_p_over_m - at_top).masked_fill_(self.gap == self.gap_at_top, 0)


def mixed(logits: Tensor, targets: Tensor, stats: PairStats, pairs: Pairs) -> PairStats:
    """Returns the statistics with a JSD's divergence and weighted gap."""
    rows = _Normalised(logits, targets, stats, pairs)
    log_p_over_m, log_q_over_m = rows.logs_over_m(rows.gap)
    divergence = row_sum((1 - pairs.beta) * rows.p * log_p_over_m + pairs.beta * rows.q() * log_q_over_m)
    weighted_gap = row_sum(rows.p * rows.less_that_at_the_top(log_p_over_m)) * stats.total
    return stats._replace(divergence=_or_nan(divergence.clamp(min=0), stats), weighted_gap=weighted_gap)


def gradient(
    logits: Tensor, targets: Tensor, stats: PairStats, pairs: Pairs, ddivergence: Tensor, dentropy: Tensor | None
) -> Tensor:
    """Returns the gradient of the logits. That of a reverse KL which is infinite is NaN."""
    rows = _Normalised(logits, targets, stats, pairs)
    mean_gap = stats.weighted_gap / stats.total
    if pairs.kind == Kind.FORWARD_KL:
        slopes = _difference(rows.p, rows.q(), rows.log_p_over_q(rows.gap))
    elif pairs.kind == Kind.REVERSE_KL:
        slopes = _weighted(rows.p, rows.gap - rows.gap_at_top - mean_gap) / pairs.temperature
        slopes = slopes.where(stats.divergence.isfinite(), math.nan)
    else:
        log_p_over_m, _ = rows.logs_over_m(rows.gap)
        slopes = (1 - pairs.beta) * rows.p * (rows.less_that_at_the_top(log_p_over_m) - mean_gap)

    grad = _weighted(ddivergence, slopes)
    if dentropy is not None:
        surprise = (rows.below - stats.weighted_logit / stats.total) / pairs.temperature
        grad -= dentropy * _weighted(rows.p, surprise)
    return _or_nan(grad.div_(pairs.temperature), stats)
