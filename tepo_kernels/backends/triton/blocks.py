"""Device functions that the row kernels share.

A row is cut at 16-byte boundaries, wherever it starts. The inner loops take whole vectors with one 128-bit access each.
Three vectors are left to a small tile of edges: the ragged first, the ragged last, and the one that holds the label.
So the inner loops never compare a column with the label or the vocabulary's end.
"""

import math

import triton
import triton.language as tl

from .. import base

IGNORE = tl.constexpr(base.IGNORE)
LOGP = tl.constexpr(base.LOGP)
ENTROPY = tl.constexpr(base.ENTROPY)
TOP = tl.constexpr(base.TOP)
LOG_TOTAL = tl.constexpr(base.LOG_TOTAL)
MISS = tl.constexpr(base.MISS)
NUM_STATS = tl.constexpr(base.NUM_STATS)

NO_VECTOR = tl.constexpr(-2)  # lies wholly before the row
LOWEST = tl.constexpr(-3.4028234663852886e38)  # of all finite floats
LN2 = tl.constexpr(math.log(2))
EXPONENT_FLOOR = tl.constexpr(-200.0)  # stands in for -inf beside a probability, so that their product is 0


@triton.jit
def row_start(ptr, row, length, batch_stride, row_stride):
    # int64: an offset passes 2^31 at 14k rows of Qwen's vocabulary
    return ptr + (row // length).to(tl.int64) * batch_stride + (row % length).to(tl.int64) * row_stride


@triton.jit
def aligned(ptr):
    """Declares a 16-byte boundary. On a sum of pointers, AMD's compiler would drop the hint."""
    return tl.multiple_of((ptr.to(tl.int64) & -16).to(ptr.dtype), 16)


@triton.jit
def split_row(row_ptr, vocab, label, VECTOR: tl.constexpr):
    """The columns before the first boundary, the number of whole vectors, and which of them holds the label."""
    head = tl.minimum((-row_ptr.to(tl.int64) & 15).to(tl.int32) // (16 // VECTOR), vocab)
    vectors = (vocab - head) // VECTOR
    in_body = (label >= head) & (label < head + vectors * VECTOR)
    return head, vectors, tl.where(in_body, (label - head) // VECTOR, NO_VECTOR)


@triton.jit
def edge_columns(head, vectors, label_vector, vocab, VECTOR: tl.constexpr):
    """The columns that the inner loop leaves out, and which of them exist."""
    slot = tl.arange(0, 4 * VECTOR)
    edge = slot // VECTOR
    vector = tl.where(edge == 0, -1, tl.where(edge == 1, vectors, tl.where(edge == 2, label_vector, NO_VECTOR)))
    columns = head + vector * VECTOR + slot % VECTOR
    return columns, (columns >= 0) & (columns < vocab)


@triton.jit
def tile_of_vectors(UNROLL: tl.constexpr, LANES: tl.constexpr):
    """[UNROLL, LANES, 1] vector numbers. A lane is one thread, and neighbouring lanes take neighbouring vectors."""
    return tl.arange(0, UNROLL)[:, None, None] * LANES + tl.arange(0, LANES)[None, :, None]


@triton.jit
def load_vectors(ptr, tile, wanted, ALIGNED: tl.constexpr, FILL: tl.constexpr, VECTOR: tl.constexpr):
    """[UNROLL, LANES, VECTOR] logits in fp32, and with FILL, -inf for the vectors that are not wanted."""
    if ALIGNED and ptr.dtype.element_ty == tl.bfloat16:
        # Widening whole words by hand takes one instruction a logit, where the compiler's conversion takes 1.5.
        words_ptr = tl.multiple_of(ptr.to(tl.pointer_type(tl.uint32)), 16) + tile * 4 + tl.arange(0, 4)[None, None, :]
        words = tl.load(words_ptr, mask=wanted, other=0xFF80FF80 if FILL else None)
        pairs = tl.join(words << 16, words & 0xFFFF0000).to(tl.float32, bitcast=True)
        x = tl.reshape(pairs, [tile.shape[0], tile.shape[1], VECTOR])
    else:
        x = tl.load(ptr + tile * VECTOR + tl.arange(0, VECTOR)[None, None, :], mask=wanted, other=float("-inf"))
    return x.to(tl.float32)


@triton.jit
def capped_and_slope(logits, softcap, SOFTCAP: tl.constexpr):
    """softcap * tanh(logits / softcap) in fp32, and its derivative. The hardware's tanh has only 11 good bits."""
    x = logits.to(tl.float32)
    slope = 1.0
    if SOFTCAP:
        u = x * (1.0 / softcap)
        e = tl.exp2(tl.abs(u) * (-2.0 / LN2))
        r = 1.0 / (1.0 + e)
        s = u * u
        p = (((-0.00570498826 * s + 0.020639088) * s - 0.0537397154) * s + 0.133314416) * s - 0.333332807
        large = tl.where(u < 0, -softcap, softcap) * (1.0 - 2.0 * e * r)
        x = tl.where(tl.abs(u) < 0.625, x + x * s * p, large)
        slope = 4.0 * e * r * r
    return x, slope


@triton.jit
def log1p(x):
    rounded = 1.0 + x
    return tl.where(rounded == 1.0, x, tl.log(rounded) * (x / (rounded - 1.0)))


@triton.jit
def fill_row(out_ptr, vocab, value, LANES: tl.constexpr, UNROLL: tl.constexpr, VECTOR: tl.constexpr):
    head, vectors, label_vector = split_row(out_ptr, vocab, -1, VECTOR)
    tile = tile_of_vectors(UNROLL, LANES)
    offsets = tile * VECTOR + tl.arange(0, VECTOR)[None, None, :]
    out_body_ptr = aligned(out_ptr + head)
    for first in range(0, vectors, LANES * UNROLL):
        tl.store(out_body_ptr + first * VECTOR + offsets, value, mask=tile < vectors - first)
    columns, exists = edge_columns(head, vectors, label_vector, vocab, VECTOR)
    tl.store(out_ptr + columns, value, mask=exists)
