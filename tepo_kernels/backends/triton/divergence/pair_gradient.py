"""This kernel reads both sides of a row again, and streams out the gradient of the model's."""

import triton
import triton.language as tl

from ..blocks import aligned, edge_columns, fill_row, row_start, split_row, tile_of_vectors
from . import maths
from .maths import FORWARD_KL, JSD, NUM_STATS, REVERSE_KL, difference, gap_of, mixed, weight_of, weighted


@triton.jit
def _gradient(
    logits, targets, normalised, factors, per_temperature, shares,
    KIND: tl.constexpr, WITH_ENTROPY: tl.constexpr, VECTOR: tl.constexpr,
):  # fmt: skip
    """A token gets its weight times on_gap * gap + on_logit * logit + constant. The forward KL adds p - q to that."""
    top, target_top, log_totals, gap_at_top, log_p_over_m_at_top = normalised
    upstream, per_total, per_target_total, on_gap, on_logit, constant = factors
    weight = weight_of(logits - top, per_temperature)
    gap = gap_of(logits, targets, top, target_top, per_temperature, VECTOR)
    log_ratio = gap * per_temperature - log_totals

    factor = constant
    if WITH_ENTROPY:
        factor += on_logit * (logits - top)
    if KIND == REVERSE_KL and WITH_ENTROPY:  # The entropy has its gradient even where a gap is infinite.
        factor += weighted(on_gap, gap - gap_at_top)
    elif KIND == REVERSE_KL:
        factor += on_gap * (gap - gap_at_top)
    elif KIND == JSD:
        log_p_over_m, _, _ = mixed(log_ratio, shares)
        factor += on_gap * tl.where(gap == gap_at_top, 0.0, log_p_over_m - log_p_over_m_at_top)

    grad = 0.0
    if KIND != FORWARD_KL or WITH_ENTROPY:
        grad = weighted(weight, factor)
    if KIND == FORWARD_KL:
        q = weight_of(targets - target_top, per_temperature) * per_target_total
        grad += upstream * difference(weight * per_total, q, log_ratio)
    return grad


@triton.jit(
    do_not_specialize=[*maths.SIZES, "out_batch_stride", "out_row_stride"],
    do_not_specialize_on_alignment=[*maths.POINTERS, "ddivergence_ptr", "dentropy_ptr", "out_ptr"],
)
def pair_gradient_kernel(
    logits_ptr,
    target_ptr,
    mask_ptr,
    stats_ptr,
    ddivergence_ptr,
    dentropy_ptr,
    out_ptr,  # may be logits_ptr: each column is read, then written, by one thread
    length,
    vocab,
    batch_stride: tl.int64,
    row_stride: tl.int64,
    target_batch_stride: tl.int64,
    target_row_stride: tl.int64,
    out_batch_stride: tl.int64,
    out_row_stride: tl.int64,
    per_temperature,
    softcap,
    target_softcap,
    target_scale,
    share,  # of the model in a JSD's mixture
    target_share,
    KIND: tl.constexpr,
    WITH_ENTROPY: tl.constexpr,
    SOFTCAP: tl.constexpr,
    TARGET_SOFTCAP: tl.constexpr,
    SCALED: tl.constexpr,
    ALIGNED_ALIKE: tl.constexpr,
    LANES: tl.constexpr,
    UNROLL: tl.constexpr,
    VECTOR: tl.constexpr,
):
    row = tl.program_id(0)
    ddivergence = tl.load(ddivergence_ptr + row)
    dentropy = 0.0
    if WITH_ENTROPY:
        dentropy = tl.load(dentropy_ptr + row)
    out_ptr = row_start(out_ptr, row, length, out_batch_stride, out_row_stride)
    stats_ptr += row.to(tl.int64) * NUM_STATS
    total = tl.load(stats_ptr + maths.TOTAL)
    target_total = tl.load(stats_ptr + maths.TARGET_TOTAL)

    upstream = ddivergence * per_temperature
    on_gap = upstream * 0.0
    if KIND == REVERSE_KL:
        on_gap = upstream * per_temperature / total
    if KIND == JSD:
        on_gap = upstream * share / total
    constant = -weighted(on_gap, tl.load(stats_ptr + maths.WEIGHTED_GAP)) / total
    on_logit = -dentropy * per_temperature * per_temperature / total
    if WITH_ENTROPY:
        constant -= on_logit * tl.load(stats_ptr + maths.WEIGHTED_LOGIT) / total

    # A row without two distributions gets NaN throughout, and so does a reverse KL that is infinite.
    is_zero = (tl.load(mask_ptr + row) == 0) | ((ddivergence == 0) & (dentropy == 0))
    divergence = tl.load(stats_ptr + maths.DIVERGENCE)
    is_finite = (tl.abs(constant) < float("inf")) & ((on_gap == 0) | (divergence < float("inf")))
    if is_zero | ~(is_finite & maths.has_both_distributions(total, target_total)):
        fill_row(out_ptr, vocab, tl.where(is_zero, 0.0, float("nan")), LANES, UNROLL, VECTOR)
        return

    row_ptr = row_start(logits_ptr, row, length, batch_stride, row_stride)
    target_ptr = row_start(target_ptr, row, length, target_batch_stride, target_row_stride)
    head, vectors, no_label = split_row(out_ptr, vocab, -1, VECTOR)
    transform = (softcap, target_softcap, target_scale)
    shares = (share, target_share)
    normalised = maths.load_normalised(stats_ptr, per_temperature, shares, VECTOR)
    factors = (upstream, 1.0 / total, 1.0 / target_total, on_gap, on_logit, constant)

    tile = tile_of_vectors(UNROLL, LANES)
    offsets = tile * VECTOR + tl.arange(0, VECTOR)[None, None, :]
    for first in range(0, vectors, LANES * UNROLL):
        at = head + first * VECTOR
        wanted = tile < vectors - first
        logits, targets, slope = maths.load_body(
            row_ptr + at, target_ptr + at, tile, wanted, transform,
            SOFTCAP, TARGET_SOFTCAP, SCALED, ALIGNED_ALIKE, VECTOR,
        )  # fmt: skip
        grad = _gradient(logits, targets, normalised, factors, per_temperature, shares, KIND, WITH_ENTROPY, VECTOR)
        tl.store(aligned(out_ptr + at) + offsets, grad * slope, mask=wanted)

    columns, exists = edge_columns(head, vectors, no_label, vocab, VECTOR)
    edges, target_edges, edge_slope = maths.load_edges(
        row_ptr, target_ptr, columns, exists, transform, SOFTCAP, TARGET_SOFTCAP, SCALED
    )
    edge_grad = _gradient(edges, target_edges, normalised, factors, per_temperature, shares, KIND, WITH_ENTROPY, VECTOR)
    tl.debug_barrier()  # Every warp holds a copy of this small tile, and all must read it before one overwrites it.
    tl.store(out_ptr + columns, edge_grad * edge_slope, mask=exists)
