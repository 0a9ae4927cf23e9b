"""Row gradient: one program streams one row out."""

import triton
import triton.language as tl

from .blocks import (
    ENTROPY,
    EXPONENT_FLOOR,
    LN2,
    LOG_TOTAL,
    LOGP,
    MISS,
    NUM_STATS,
    TOP,
    aligned,
    capped_and_slope,
    edge_columns,
    fill_row,
    load_vectors,
    row_start,
    split_row,
    tile_of_vectors,
)


@triton.jit
def _off_label(x, top, scale, constant, linear, WITH_ENTROPY: tl.constexpr):
    t = (x - top) * scale
    factor = constant
    if WITH_ENTROPY:
        factor = constant + linear * tl.maximum(t, EXPONENT_FLOOR)
    return tl.exp2(t) * factor


@triton.jit
def write_row(
    row_ptr, out_ptr, vocab, label, scale, softcap, top, log_total, constant, linear, at_label,
    SOFTCAP: tl.constexpr, WITH_ENTROPY: tl.constexpr, ALIGNED_ALIKE: tl.constexpr,
    LANES: tl.constexpr, UNROLL: tl.constexpr, VECTOR: tl.constexpr,
):  # fmt: skip
    """dloss/dz_v is -p_v (constant + linear * t), with p_v = 2^t / total, and `at_label` for the label."""
    per_temperature = scale * LN2
    per_total = -tl.exp(-log_total) * per_temperature
    constant *= per_total
    linear *= per_total

    head, vectors, label_vector = split_row(out_ptr, vocab, label.to(tl.int32), VECTOR)
    tile = tile_of_vectors(UNROLL, LANES)
    offsets = tile * VECTOR + tl.arange(0, VECTOR)[None, None, :]
    body_ptr, out_body_ptr = row_ptr + head, aligned(out_ptr + head)
    if ALIGNED_ALIKE:
        body_ptr = aligned(body_ptr)
    for first in range(0, vectors, LANES * UNROLL):
        wanted = (tile < vectors - first) & (tile != label_vector - first)
        logits = load_vectors(body_ptr, tile, wanted, ALIGNED_ALIKE, False, VECTOR)
        x, slope = capped_and_slope(logits, softcap, SOFTCAP)
        grad = _off_label(x, top, scale, constant, linear, WITH_ENTROPY) * slope
        tl.store(out_body_ptr + offsets, grad, mask=wanted)
        body_ptr += LANES * UNROLL * VECTOR
        out_body_ptr += LANES * UNROLL * VECTOR

    columns, exists = edge_columns(head, vectors, label_vector, vocab, VECTOR)
    edges, edge_slope = capped_and_slope(tl.load(row_ptr + columns, mask=exists), softcap, SOFTCAP)
    edge_grad = _off_label(edges, top, scale, constant, linear, WITH_ENTROPY)
    edge_grad = tl.where(columns == label, at_label * per_temperature, edge_grad) * edge_slope
    tl.debug_barrier()  # every warp holds a copy of this small tile, and all must read it before one overwrites it
    tl.store(out_ptr + columns, edge_grad, mask=exists)


@triton.jit(
    do_not_specialize=["length", "vocab", "batch_stride", "row_stride", "out_batch_stride", "out_row_stride"],
    do_not_specialize_on_alignment=["logits_ptr", "labels_ptr", "stats_ptr", "dlogp_ptr", "dentropy_ptr", "out_ptr"],
)
def row_gradient_kernel(
    logits_ptr,
    labels_ptr,
    stats_ptr,
    dlogp_ptr,
    dentropy_ptr,
    out_ptr,  # may be logits_ptr: each column is read, then written, by one thread
    length,
    vocab,
    batch_stride: tl.int64,
    row_stride: tl.int64,
    out_batch_stride: tl.int64,
    out_row_stride: tl.int64,
    scale,  # log2(e) / temperature
    softcap,
    SOFTCAP: tl.constexpr,
    WITH_ENTROPY: tl.constexpr,
    ALIGNED_ALIKE: tl.constexpr,  # every row of logits lies as far past a 16-byte boundary as its row of out
    LANES: tl.constexpr,
    UNROLL: tl.constexpr,
    VECTOR: tl.constexpr,
):
    row = tl.program_id(0)
    label = tl.load(labels_ptr + row)
    dlogp = tl.load(dlogp_ptr + row)
    dentropy = 0.0
    if WITH_ENTROPY:
        dentropy = tl.load(dentropy_ptr + row)
    out_ptr = row_start(out_ptr, row, length, out_batch_stride, out_row_stride)
    if (label < 0) | (label >= vocab) | ((dlogp == 0) & (dentropy == 0)):
        fill_row(out_ptr, vocab, 0.0, LANES, UNROLL, VECTOR)
        return

    # dlogp/dz_v = [v = label] - p_v and dentropy/dz_v = -p_v (log p_v + entropy).
    stats_ptr += row.to(tl.int64) * NUM_STATS
    top = tl.load(stats_ptr + TOP)
    log_total = tl.load(stats_ptr + LOG_TOTAL)
    constant = dlogp
    at_label = dlogp * tl.load(stats_ptr + MISS)
    if WITH_ENTROPY:
        logp = tl.load(stats_ptr + LOGP)
        entropy = tl.load(stats_ptr + ENTROPY)
        constant += dentropy * (entropy - log_total)
        at_label -= dentropy * tl.exp(logp) * (tl.maximum(logp, EXPONENT_FLOOR) + entropy)
    row_ptr = row_start(logits_ptr, row, length, batch_stride, row_stride)
    write_row(
        row_ptr, out_ptr, vocab, label, scale, softcap, top, log_total, constant, dentropy * LN2, at_label,
        SOFTCAP, WITH_ENTROPY, ALIGNED_ALIKE, LANES, UNROLL, VECTOR,
    )  # fmt: skip
