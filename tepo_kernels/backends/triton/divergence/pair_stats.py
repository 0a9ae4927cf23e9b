"""This kernel reads both sides of a row once. That gives either KL, and the totals that a JSD needs."""

import triton
import triton.language as tl

from ..blocks import LOWEST, edge_columns, row_start, split_row, tile_of_vectors
from . import maths
from .maths import FORWARD_KL, NUM_STATS, REVERSE_KL, difference, gap_of, lane_sum, weight_of, weighted


@triton.jit
def _terms(logits, targets, top, target_top, target_at_top, per_temperature, KIND: tl.constexpr, VECTOR: tl.constexpr):
    """Returns what each token adds to the five sums."""
    gap = gap_of(logits, targets, top, target_top, per_temperature, VECTOR)
    weight = weight_of(logits - top, per_temperature)
    target_weight = weight_of(targets - target_top, per_temperature)
    excess = difference(weight, target_weight, gap * per_temperature)
    if KIND == REVERSE_KL:
        weighted_gap = weighted(weight, gap - gap_of(top, target_at_top, top, target_top, per_temperature, VECTOR))
    else:
        weighted_gap = weighted(target_weight, gap)
    return weight, target_weight, excess, weighted_gap, weighted(weight, logits - top)


@triton.jit
def _rebased(sums, old_tops, tops, per_temperature, KIND: tl.constexpr, VECTOR: tl.constexpr):
    """Restates the five sums for higher tops. The old tops are weighed like one token."""
    total, target_total, excess, weighted_gap, weighted_logit = sums
    old_top, old_target_top, old_target_at_top = old_tops
    top, target_top, target_at_top = tops
    gap = gap_of(old_top, old_target_top, top, target_top, per_temperature, VECTOR)
    factor = weight_of(old_top - top, per_temperature)
    target_factor = weight_of(old_target_top - target_top, per_temperature)

    # Both forms are equal, but only this choice keeps each term below the new totals.
    change = difference(factor, target_factor, gap * per_temperature)
    if_it_keeps_more = excess * target_factor + total * change
    excess = tl.where(factor > target_factor, if_it_keeps_more, excess * factor + target_total * change)

    total *= factor
    target_total *= target_factor
    weighted_logit = tl.where(total == 0, 0.0, weighted_logit * factor + total * (old_top - top))
    if KIND == REVERSE_KL:
        shift = gap_of(old_top, old_target_at_top, top, target_top, per_temperature, VECTOR)
        shift -= gap_of(top, target_at_top, top, target_top, per_temperature, VECTOR)
        weighted_gap = tl.where(total == 0, 0.0, weighted_gap * factor + total * shift)
    else:
        weighted_gap = tl.where(target_total == 0, 0.0, weighted_gap * target_factor + target_total * gap)
    return total, target_total, excess, weighted_gap, weighted_logit


@triton.jit
def _lane_max(values):
    return tl.max(tl.max(values, 2), 0)


@triton.jit(do_not_specialize=maths.SIZES, do_not_specialize_on_alignment=maths.POINTERS)
def pair_stats_kernel(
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
    stats_ptr += row.to(tl.int64) * NUM_STATS
    if tl.load(mask_ptr + row) == 0:
        slot = tl.arange(0, 16)
        tl.store(stats_ptr + slot, 0.0, mask=slot < NUM_STATS)
        return

    row_ptr = row_start(logits_ptr, row, length, batch_stride, row_stride)
    target_ptr = row_start(target_ptr, row, length, target_batch_stride, target_row_stride)
    head, vectors, no_label = split_row(row_ptr, vocab, -1, VECTOR)
    transform = (softcap, target_softcap, target_scale)

    # Each lane keeps its own tops and sums, so the loop has no traffic between threads.
    # The tops start finite, so that a leading run of -inf does not give -inf - -inf.
    tops = tl.full([LANES], LOWEST, tl.float32)
    target_tops = tops
    targets_at_top = tops
    totals = tl.zeros([LANES], tl.float32)
    target_totals = totals
    excesses = totals
    weighted_gaps = totals
    weighted_logits = totals
    tile = tile_of_vectors(UNROLL, LANES)
    for first in range(0, vectors, LANES * UNROLL):
        at = head + first * VECTOR
        logits, targets, _ = maths.load_body(
            row_ptr + at, target_ptr + at, tile, tile < vectors - first, transform,
            SOFTCAP, TARGET_SOFTCAP, SCALED, ALIGNED_ALIKE, VECTOR,
        )  # fmt: skip
        old_tops = (tops, target_tops, targets_at_top)
        best = _lane_max(logits)
        if KIND != FORWARD_KL:
            target_at_best = _lane_max(tl.where(logits == best[None, :, None], targets, float("-inf")))
            targets_at_top = tl.where(best > tops, target_at_best, targets_at_top)
        tops = tl.maximum(tops, best)
        target_tops = tl.maximum(target_tops, _lane_max(targets))

        sums = (totals, target_totals, excesses, weighted_gaps, weighted_logits)
        sums = _rebased(sums, old_tops, (tops, target_tops, targets_at_top), per_temperature, KIND, VECTOR)
        terms = _terms(
            logits, targets, tops[None, :, None], target_tops[None, :, None], targets_at_top[None, :, None],
            per_temperature, KIND, VECTOR,
        )  # fmt: skip
        totals = sums[0] + lane_sum(terms[0])
        target_totals = sums[1] + lane_sum(terms[1])
        excesses = sums[2] + lane_sum(terms[2])
        if KIND != maths.JSD:
            weighted_gaps = sums[3] + lane_sum(terms[3])
        if WITH_ENTROPY:
            weighted_logits = sums[4] + lane_sum(terms[4])

    columns, exists = edge_columns(head, vectors, no_label, vocab, VECTOR)
    edges, target_edges, _ = maths.load_edges(
        row_ptr, target_ptr, columns, exists, transform, SOFTCAP, TARGET_SOFTCAP, SCALED
    )
    top = tl.maximum(tl.max(tops), tl.max(edges))
    target_top = tl.maximum(tl.max(target_tops), tl.max(target_edges))
    in_a_lane = tl.max(tl.where(tops == top, targets_at_top, float("-inf")))
    target_at_top = tl.maximum(in_a_lane, tl.max(tl.where(edges == top, target_edges, float("-inf"))))

    sums = (totals, target_totals, excesses, weighted_gaps, weighted_logits)
    old_tops = (tops, target_tops, targets_at_top)
    sums = _rebased(sums, old_tops, (top, target_top, target_at_top), per_temperature, KIND, VECTOR)
    terms = _terms(edges, target_edges, top, target_top, target_at_top, per_temperature, KIND, VECTOR)
    total = tl.sum(sums[0]) + tl.sum(terms[0])
    target_total = tl.sum(sums[1]) + tl.sum(terms[1])
    excess = tl.sum(sums[2]) + tl.sum(terms[2])
    weighted_gap = tl.sum(sums[3]) + tl.sum(terms[3])
    weighted_logit = tl.sum(sums[4]) + tl.sum(terms[4])

    log_totals = maths.log_of_the_totals(total, target_total, excess)
    if KIND == REVERSE_KL:
        gap_at_top = gap_of(top, target_at_top, top, target_top, per_temperature, VECTOR)
        divergence = (weighted_gap / total + gap_at_top) * per_temperature - log_totals
    elif KIND == FORWARD_KL:
        divergence = log_totals - weighted_gap / target_total * per_temperature
    else:
        divergence = 0.0  # until the second read

    # A gap of inf may have turned into NaN on its way here.
    divergence = tl.where(tl.abs(divergence) < float("inf"), tl.maximum(divergence, 0.0), float("inf"))
    divergence = tl.where(maths.has_both_distributions(total, target_total), divergence, float("nan"))
    tl.store(stats_ptr + maths.DIVERGENCE, divergence)
    tl.store(stats_ptr + maths.ENTROPY, tl.log(total) - weighted_logit / total * per_temperature)
    tl.store(stats_ptr + maths.TOP, top)
    tl.store(stats_ptr + maths.TARGET_TOP, target_top)
    tl.store(stats_ptr + maths.TARGET_AT_TOP, target_at_top)
    tl.store(stats_ptr + maths.TOTAL, total)
    tl.store(stats_ptr + maths.TARGET_TOTAL, target_total)
    tl.store(stats_ptr + maths.EXCESS, excess)
    tl.store(stats_ptr + maths.WEIGHTED_GAP, weighted_gap)
    tl.store(stats_ptr + maths.WEIGHTED_LOGIT, weighted_logit)
