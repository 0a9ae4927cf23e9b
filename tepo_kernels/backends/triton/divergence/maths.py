"""These device functions serve all three kernels. p is the model, q is the target, and m is their mixture."""

import math

import triton
import triton.language as tl

from ... import base
from ..blocks import LN2, aligned, capped_and_slope, load_vectors, log1p

REVERSE_KL = tl.constexpr(base.Kind.REVERSE_KL.value)
FORWARD_KL = tl.constexpr(base.Kind.FORWARD_KL.value)
JSD = tl.constexpr(base.Kind.JSD.value)

NUM_STATS = tl.constexpr(base.NUM_PAIR_STATS)
(
    DIVERGENCE, ENTROPY, TOP, TARGET_TOP, TARGET_AT_TOP, TOTAL, TARGET_TOTAL, EXCESS, WEIGHTED_GAP, WEIGHTED_LOGIT,
) = map(tl.constexpr, range(base.NUM_PAIR_STATS))  # fmt: skip

LOG2E = tl.constexpr(math.log2(math.e))
NEAR = tl.constexpr(0.25)  # Two probabilities whose logs are closer than this are subtracted by a series.
LARGEST_LOG_RATIO = tl.constexpr(128.0)  # A larger one leaves the smaller probability no weight in fp32.
BITS_OF_ROOT_HALF = tl.constexpr(0x3F3504F3)

# No kernel is specialised on these arguments, so a new shape or address compiles nothing.
SIZES = ["length", "vocab", "batch_stride", "row_stride", "target_batch_stride", "target_row_stride"]
POINTERS = ["logits_ptr", "target_ptr", "mask_ptr", "stats_ptr"]


@triton.jit
def transformed(
    raw, raw_target, exists, transform, SOFTCAP: tl.constexpr, TARGET_SOFTCAP: tl.constexpr, SCALED: tl.constexpr
):
    """Returns both sides in fp32 after their softcaps, with -inf in the columns that do not exist, and the slope."""
    softcap, target_softcap, target_scale = transform
    logits, slope = capped_and_slope(raw, softcap, SOFTCAP)
    targets, _ = capped_and_slope(raw_target, target_softcap, TARGET_SOFTCAP)
    if SOFTCAP:
        logits = tl.where(exists, logits, float("-inf"))
    if TARGET_SOFTCAP:
        targets = tl.where(exists, targets, float("-inf"))
    if SCALED:  # A plain product could be fused into `target - top`, and the top would then not cancel itself.
        targets = tl.fma(targets, target_scale, 0.0)
    return logits, targets, slope


@triton.jit
def load_body(
    body_ptr, target_body_ptr, tile, wanted, transform,
    SOFTCAP: tl.constexpr, TARGET_SOFTCAP: tl.constexpr, SCALED: tl.constexpr,
    ALIGNED_ALIKE: tl.constexpr, VECTOR: tl.constexpr,
):  # fmt: skip
    if ALIGNED_ALIKE:
        body_ptr = aligned(body_ptr)
        target_body_ptr = aligned(target_body_ptr)
    raw = load_vectors(body_ptr, tile, wanted, ALIGNED_ALIKE, True, VECTOR)
    raw_target = load_vectors(target_body_ptr, tile, wanted, ALIGNED_ALIKE, True, VECTOR)
    return transformed(raw, raw_target, wanted, transform, SOFTCAP, TARGET_SOFTCAP, SCALED)


@triton.jit
def load_edges(
    row_ptr, target_ptr, columns, exists, transform,
    SOFTCAP: tl.constexpr, TARGET_SOFTCAP: tl.constexpr, SCALED: tl.constexpr,
):  # fmt: skip
    raw = tl.load(row_ptr + columns, mask=exists, other=float("-inf"))
    raw_target = tl.load(target_ptr + columns, mask=exists, other=float("-inf"))
    return transformed(raw, raw_target, exists, transform, SOFTCAP, TARGET_SOFTCAP, SCALED)


@triton.jit
def lane_sum(terms):
    """Sums an [UNROLL, LANES, VECTOR] tile within each thread."""
    return tl.sum(tl.sum(terms, 2), 0)


@triton.jit
def gap_of(logit, target, top, target_top, per_temperature, VECTOR: tl.constexpr):
    """Taking the top from a 16-bit logit is exact. In fp32 it rounds, which would drown a small gap.

    Taking one side from the other does not, unless one of them has an offset.
    """
    gap = (logit - top) - (target - target_top)
    if VECTOR == 4:
        gap = tl.where(tl.abs(top - target_top) * per_temperature < 2, (logit - target) - (top - target_top), gap)
    return gap


@triton.jit
def weight_of(below_the_top, per_temperature):
    return tl.exp2(below_the_top * (per_temperature * LOG2E))


@triton.jit
def weighted(weight, value):
    """An impossible token adds nothing, whatever its value is."""
    return tl.where(weight == 0, 0.0, weight * value)


@triton.jit
def difference(a, b, log_ratio):
    """Returns a - b, given log(a / b). That is NaN if both are 0."""
    x = log_ratio
    expm1 = x + x * x * (0.5 + x * (0.166666269 + x * (0.0417421944 + x * 0.00835222192)))
    return tl.where(tl.abs(x) < NEAR, b * expm1, a - b)


@triton.jit
def log_of_the_totals(total, target_total, excess):
    """Returns log(total / target_total)."""
    relative_excess = excess / target_total
    return tl.where(tl.abs(relative_excess) < 0.5, log1p(relative_excess), tl.log(total / target_total))


@triton.jit
def has_both_distributions(total, target_total):
    """A side has none if it holds a NaN, or if all its logits are -inf."""
    return (total > 0) & (target_total > 0)


@triton.jit
def _precise_log(x, x_minus_one):
    """Returns log(x) to 3e-7 of the result, given x - 1 before it was rounded."""
    bits = x.to(tl.int32, bitcast=True)
    exponent = (bits - BITS_OF_ROOT_HALF) >> 23
    mantissa = (bits - (exponent << 23)).to(tl.float32, bitcast=True)
    t = tl.where(exponent == 0, x_minus_one, mantissa - 1.0)
    tail = 0.199086308 + t * (-0.17102395 + t * (0.161542311 + t * -0.104877457))
    return exponent.to(tl.float32) * LN2 + (t + t * t * (-0.5 + t * (0.333346635 + t * (-0.249842301 + t * tail))))


@triton.jit
def mixed(log_ratio, shares):
    """Takes log(p / q). Returns log(p / m), and then min(p, q) and the JSD's term, each over max(p, q)."""
    share, target_share = shares
    size = tl.where(tl.abs(log_ratio) < LARGEST_LOG_RATIO, tl.abs(log_ratio), LARGEST_LOG_RATIO)
    smaller_share = tl.where(log_ratio > 0, target_share, share)
    larger_share = tl.where(log_ratio > 0, share, target_share)
    smaller_over_larger = tl.exp2(size * -LOG2E)

    mixture = larger_share + smaller_share * smaller_over_larger
    log_larger_over_m = -_precise_log(mixture, smaller_share * difference(smaller_over_larger, 1.0, -size))
    log_p_over_m = tl.where(log_ratio > 0, log_larger_over_m, log_larger_over_m - size)
    return log_p_over_m, smaller_over_larger, mixture * log_larger_over_m - smaller_share * smaller_over_larger * size


@triton.jit
def load_normalised(stats_ptr, per_temperature, shares, VECTOR: tl.constexpr):
    """Returns what the later reads need of a row: its tops, log(total / target_total), and two values at its top."""
    top = tl.load(stats_ptr + TOP)
    target_top = tl.load(stats_ptr + TARGET_TOP)
    total = tl.load(stats_ptr + TOTAL)
    log_totals = log_of_the_totals(total, tl.load(stats_ptr + TARGET_TOTAL), tl.load(stats_ptr + EXCESS))
    gap_at_top = gap_of(top, tl.load(stats_ptr + TARGET_AT_TOP), top, target_top, per_temperature, VECTOR)
    log_p_over_m_at_top, _, _ = mixed(gap_at_top * per_temperature - log_totals, shares)
    return top, target_top, log_totals, gap_at_top, log_p_over_m_at_top
