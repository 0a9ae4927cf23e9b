"""The head on a sampler's support: gathered dot products, and sums of gathered rows.

A head's width and strides are specialised on, since a model has one of each. Multiples of 16 get 128-bit accesses.
"""

import triton
import triton.language as tl


@triton.jit(do_not_specialize=["count"], do_not_specialize_on_alignment=["a_rows_ptr", "b_rows_ptr", "out_ptr"])
def dots_kernel(
    a_ptr,
    a_rows_ptr,
    b_ptr,
    b_rows_ptr,
    out_ptr,
    count: tl.int64,
    width,
    a_stride,
    b_stride,
    LANES: tl.constexpr,
    PAIRS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """A program takes PAIRS candidates, whoever owns them, so no token's thousands hold up the rest."""
    pair = tl.program_id(0).to(tl.int64) * PAIRS + tl.arange(0, PAIRS)
    there = tl.minimum(pair, count - 1)
    a_ptr += tl.load(a_rows_ptr + there)[:, None] * a_stride
    b_ptr += tl.load(b_rows_ptr + there)[:, None] * b_stride
    sums = tl.zeros([PAIRS, COLUMNS], tl.float32)
    for first in range(0, width, COLUMNS):
        column = first + tl.arange(0, COLUMNS)[None, :]
        a = tl.load(a_ptr + column, mask=column < width, other=0.0)
        b = tl.load(b_ptr + column, mask=column < width, other=0.0)
        sums += a.to(tl.float32) * b.to(tl.float32)
    tl.store(out_ptr + pair, tl.sum(sums, 1), mask=pair < count)


@triton.jit(do_not_specialize_on_alignment=["index_ptr", "coef_ptr", "begins_ptr", "counts_ptr", "rows_ptr"])
def sum_rows_kernel(
    source_ptr,
    index_ptr,
    coef_ptr,
    begins_ptr,
    counts_ptr,
    rows_ptr,
    out_ptr,
    width,
    source_stride,
    out_stride,
    LANES: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """A program takes some columns of one sum. A thread keeps its own, so it needs no atomic and no barrier."""
    blocks = tl.cdiv(width, COLUMNS)
    segment = tl.program_id(0) // blocks
    column = tl.program_id(0) % blocks * COLUMNS + tl.arange(0, COLUMNS)
    begin = tl.load(begins_ptr + segment)
    sums = tl.zeros([COLUMNS], tl.float32)
    for entry in range(begin, begin + tl.load(counts_ptr + segment)):
        row = tl.load(source_ptr + tl.load(index_ptr + entry) * source_stride + column, mask=column < width, other=0.0)
        sums += tl.load(coef_ptr + entry) * row.to(tl.float32)
    tl.store(out_ptr + tl.load(rows_ptr + segment) * out_stride + column, sums, mask=column < width)
