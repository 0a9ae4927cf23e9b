"""One pass: one program finds a row's statistics, then writes its gradient while the row is still in L2."""

import triton
import triton.language as tl

from .blocks import fill_row, row_start
from .row_gradient import write_row
from .row_stats import read_row


@triton.jit(
    do_not_specialize=["length", "vocab", "batch_stride", "row_stride", "out_batch_stride", "out_row_stride"],
    do_not_specialize_on_alignment=["logits_ptr", "labels_ptr", "dlogp_ptr", "out_ptr"],
)
def one_pass_kernel(
    logits_ptr,
    labels_ptr,
    dlogp_ptr,
    out_ptr,  # may be logits_ptr
    length,
    vocab,
    batch_stride: tl.int64,
    row_stride: tl.int64,
    out_batch_stride: tl.int64,
    out_row_stride: tl.int64,
    scale,  # log2(e) / temperature
    softcap,
    SOFTCAP: tl.constexpr,
    ALIGNED_ALIKE: tl.constexpr,
    LANES: tl.constexpr,
    UNROLL: tl.constexpr,
    VECTOR: tl.constexpr,
):
    row = tl.program_id(0)
    label = tl.load(labels_ptr + row)
    dlogp = tl.load(dlogp_ptr + row)
    out_ptr = row_start(out_ptr, row, length, out_batch_stride, out_row_stride)
    if (label < 0) | (label >= vocab) | (dlogp == 0):
        fill_row(out_ptr, vocab, 0.0, LANES, UNROLL, VECTOR)
        return

    row_ptr = row_start(logits_ptr, row, length, batch_stride, row_stride)
    _, _, top, log_total, miss = read_row(row_ptr, vocab, label, scale, softcap, SOFTCAP, False, LANES, UNROLL, VECTOR)
    write_row(
        row_ptr, out_ptr, vocab, label, scale, softcap, top, log_total, dlogp, 0.0, dlogp * miss,
        SOFTCAP, False, ALIGNED_ALIKE, LANES, UNROLL, VECTOR,
    )  # fmt: skip
