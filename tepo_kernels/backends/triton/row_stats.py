"""Row statistics: one program reads one row, once."""

import triton
import triton.language as tl

from .blocks import (
    ENTROPY,
    EXPONENT_FLOOR,
    IGNORE,
    LN2,
    LOG_TOTAL,
    LOGP,
    LOWEST,
    MISS,
    NUM_STATS,
    TOP,
    aligned,
    capped_and_slope,
    edge_columns,
    load_vectors,
    log1p,
    row_start,
    split_row,
    tile_of_vectors,
)


@triton.jit
def _rebase(top, new_top, total, weighted, scale):
    """Sums of 2^t and of t * 2^t, where t = (logit - top) * scale, restated for a higher top."""
    shift = tl.maximum((top - new_top) * scale, EXPONENT_FLOOR)
    factor = tl.exp2(shift)
    return total * factor, (weighted + total * shift) * factor


@triton.jit
def read_row(
    row_ptr, vocab, label, scale, softcap,
    SOFTCAP: tl.constexpr, WITH_ENTROPY: tl.constexpr, LANES: tl.constexpr, UNROLL: tl.constexpr, VECTOR: tl.constexpr,
):  # fmt: skip
    """The row's five statistics, in their order."""
    head, vectors, label_vector = split_row(row_ptr, vocab, label.to(tl.int32), VECTOR)
    body_ptr = aligned(row_ptr + head)

    # Each lane keeps its own online softmax: the loop has no traffic between threads.
    # The tops start finite, so that a leading run of -inf does not give -inf - -inf.
    tops = tl.full([LANES], LOWEST, tl.float32)
    sums = tl.zeros([LANES], tl.float32)
    weighted = tl.zeros([LANES], tl.float32)
    tile = tile_of_vectors(UNROLL, LANES)
    for first in range(0, vectors, LANES * UNROLL):
        wanted = (tile < vectors - first) & (tile != label_vector - first)
        x, _ = capped_and_slope(load_vectors(body_ptr, tile, wanted, True, True, VECTOR), softcap, SOFTCAP)
        body_ptr += LANES * UNROLL * VECTOR
        if SOFTCAP:  # which made the padding finite
            x = tl.where(wanted, x, float("-inf"))
        new_tops = tl.maximum(tops, tl.max(tl.max(x, 2), 0))
        sums, weighted = _rebase(tops, new_tops, sums, weighted, scale)
        tops = new_tops
        t = (x - tops[None, :, None]) * scale
        e = tl.exp2(t)
        sums += tl.sum(tl.sum(e, 2), 0)
        if WITH_ENTROPY:
            weighted += tl.sum(tl.sum(e * tl.maximum(t, EXPONENT_FLOOR), 2), 0)

    columns, exists = edge_columns(head, vectors, label_vector, vocab, VECTOR)
    edges, _ = capped_and_slope(tl.load(row_ptr + columns, mask=exists, other=0.0), softcap, SOFTCAP)
    edges = tl.where(exists, edges, float("-inf"))
    top = tl.maximum(tl.max(tops), tl.max(edges))
    sums, weighted = _rebase(tops, top, sums, weighted, scale)
    edge_t = (edges - top) * scale
    edge_e = tl.exp2(edge_t)

    # The label's term stays out of the sum, so that a confident token keeps its log-prob and its gradient.
    is_label = exists & (columns == label)
    others = tl.sum(sums) + tl.sum(tl.where(is_label, 0.0, edge_e))
    label_t = tl.sum(tl.where(is_label, edge_t, 0.0))
    total = others + tl.exp2(label_t)
    log_total = tl.where(label_t == 0, log1p(others), tl.log(total))
    entropy = 0.0
    if WITH_ENTROPY:
        entropy = log_total - LN2 * (tl.sum(weighted) + tl.sum(edge_e * tl.maximum(edge_t, EXPONENT_FLOOR))) / total
    return tl.fma(label_t, LN2, -log_total), entropy, top, log_total, others / total


@triton.jit(
    do_not_specialize=["length", "vocab", "batch_stride", "row_stride"],
    do_not_specialize_on_alignment=["logits_ptr", "labels_ptr", "stats_ptr"],
)
def row_stats_kernel(
    logits_ptr,
    labels_ptr,
    stats_ptr,
    length,
    vocab,
    batch_stride: tl.int64,
    row_stride: tl.int64,
    scale,  # log2(e) / temperature
    softcap,
    SOFTCAP: tl.constexpr,
    WITH_ENTROPY: tl.constexpr,
    LANES: tl.constexpr,
    UNROLL: tl.constexpr,
    VECTOR: tl.constexpr,
):
    row = tl.program_id(0)
    stats_ptr += row.to(tl.int64) * NUM_STATS
    label = tl.load(labels_ptr + row)
    if (label < 0) | (label >= vocab):
        slot = tl.arange(0, 8)
        tl.store(stats_ptr + slot, tl.where(label == IGNORE, 0.0, float("nan")), mask=slot < NUM_STATS)
        return

    row_ptr = row_start(logits_ptr, row, length, batch_stride, row_stride)
    logp, entropy, top, log_total, miss = read_row(
        row_ptr, vocab, label, scale, softcap, SOFTCAP, WITH_ENTROPY, LANES, UNROLL, VECTOR
    )
    tl.store(stats_ptr + LOGP, logp)
    tl.store(stats_ptr + ENTROPY, entropy)
    tl.store(stats_ptr + TOP, top)
    tl.store(stats_ptr + LOG_TOTAL, log_total)
    tl.store(stats_ptr + MISS, miss)
