"""This kernel is a JSD's second read, which compares both sides with their mixture."""

import triton
import triton.language as tl

from ..blocks import edge_columns, row_start, split_row, tile_of_vectors
from . import maths
from .maths import NUM_STATS, gap_of, lane_sum, mixed, weight_of


@triton.jit
def _terms(logits, targets, normalised, per_temperature, shares, VECTOR: tl.constexpr):
    """Returns what each token adds to the divergence and to the weighted gap, in the unit of the model's weights."""
    top, target_top, log_totals, gap_at_top, log_p_over_m_at_top = normalised
    gap = gap_of(logits, targets, top, target_top, per_temperature, VECTOR)
    log_ratio = gap * per_temperature - log_totals
    log_p_over_m, smaller_over_larger, divergence_over_larger = mixed(log_ratio, shares)

    target_below = (targets - target_top) + log_totals / per_temperature
    larger = weight_of(tl.where(log_ratio > 0, logits - top, target_below), per_temperature)
    weight = tl.where(log_ratio > 0, larger, larger * smaller_over_larger)
    mixed_gap = tl.where(gap == gap_at_top, 0.0, log_p_over_m - log_p_over_m_at_top)
    return larger * divergence_over_larger, weight * mixed_gap


@triton.jit(do_not_specialize=maths.SIZES, do_not_specialize_on_alignment=maths.POINTERS)
def mixture_stats_kernel(
    logits_ptr,
    target_ptr,
    mask_ptr,
    stats_ptr,
    length,
    vocab,
    batch_stride: tl.int64,
    row_stride: tl.int64,
    target_batch_stride: tl.int64,
    target_row_stride: tl.int64,
    per_temperature,
    softcap,
    target_softcap,
    target_scale,
    share,  # of the model in a JSD's mixture
    target_share,
    SOFTCAP: tl.constexpr,
    TARGET_SOFTCAP: tl.constexpr,
    SCALED: tl.constexpr,
    ALIGNED_ALIKE: tl.constexpr,
    LANES: tl.constexpr,
    UNROLL: tl.constexpr,
    VECTOR: tl.constexpr,
):
    row = tl.program_id(0)
    if tl.load(mask_ptr + row) == 0:
        return

    stats_ptr += row.to(tl.int64) * NUM_STATS
    row_ptr = row_start(logits_ptr, row, length, batch_stride, row_stride)
    target_ptr = row_start(target_ptr, row, length, target_batch_stride, target_row_stride)
    head, vectors, no_label = split_row(row_ptr, vocab, -1, VECTOR)
    transform = (softcap, target_softcap, target_scale)
    shares = (share, target_share)
    normalised = maths.load_normalised(stats_ptr, per_temperature, shares, VECTOR)

    divergences = tl.zeros([LANES], tl.float32)
    weighted_gaps = tl.zeros([LANES], tl.float32)
    tile = tile_of_vectors(UNROLL, LANES)
    for first in range(0, vectors, LANES * UNROLL):
        at = head + first * VECTOR
        logits, targets, _ = maths.load_body(
            row_ptr + at, target_ptr + at, tile, tile < vectors - first, transform,
            SOFTCAP, TARGET_SOFTCAP, SCALED, ALIGNED_ALIKE, VECTOR,
        )  # fmt: skip
        divergence_terms, gap_terms = _terms(logits, targets, normalised, per_temperature, shares, VECTOR)
        divergences += lane_sum(divergence_terms)
        weighted_gaps += lane_sum(gap_terms)

    columns, exists = edge_columns(head, vectors, no_label, vocab, VECTOR)
    edges, target_edges, _ = maths.load_edges(
        row_ptr, target_ptr, columns, exists, transform, SOFTCAP, TARGET_SOFTCAP, SCALED
    )
    edge_divergences, edge_gaps = _terms(edges, target_edges, normalised, per_temperature, shares, VECTOR)

    total = tl.load(stats_ptr + maths.TOTAL)
    divergence = tl.maximum((tl.sum(divergences) + tl.sum(edge_divergences)) / total, 0.0)
    is_defined = maths.has_both_distributions(total, tl.load(stats_ptr + maths.TARGET_TOTAL))
    tl.store(stats_ptr + maths.DIVERGENCE, tl.where(is_defined, divergence, float("nan")))
    tl.store(stats_ptr + maths.WEIGHTED_GAP, tl.sum(weighted_gaps) + tl.sum(edge_gaps))
