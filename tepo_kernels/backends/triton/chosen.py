"""These two kernels turn the row kernels into the log-probs at chosen ids. One program takes one row's K ids.

They touch K logits of a row where the row kernels touch all V, so they are written for exactness and not for bandwidth.
"""

import triton
import triton.language as tl

from .blocks import ENTROPY, EXPONENT_FLOOR, NUM_STATS, capped_and_slope, row_start

NO_PLACE = tl.constexpr(2**31 - 1)


@triton.jit
def _columns(ids, first_id, vocab):
    """Returns each id's column among this rank's logits, and whether it has one. An id of -1 never has."""
    columns = ids - first_id
    return columns, (columns >= 0) & (columns < vocab)


@triton.jit
def _one_minus_exp(x):
    """Near 0 the subtraction would cancel, so a series takes its place."""
    series = -x * (1.0 + x / 2 * (1.0 + x / 3 * (1.0 + x / 4 * (1.0 + x / 5 * (1.0 + x / 6)))))
    return tl.where(x > -0.25, series, 1.0 - tl.exp(x))


@triton.jit(
    do_not_specialize=["length", "vocab", "batch_stride", "row_stride", "count", "first_id"],
    do_not_specialize_on_alignment=["logits_ptr", "labels_ptr", "ids_ptr", "picked_ptr"],
)
def pick_kernel(
    logits_ptr,
    labels_ptr,
    ids_ptr,
    picked_ptr,
    length,
    vocab,
    batch_stride: tl.int64,
    row_stride: tl.int64,
    count,  # K
    first_id,
    LANES: tl.constexpr,
):
    """Copies the chosen logits, and makes the first of the largest the row's label."""
    row = tl.program_id(0)
    row_ptr = row_start(logits_ptr, row, length, batch_stride, row_stride)
    ids_ptr += row.to(tl.int64) * count
    picked_ptr += row.to(tl.int64) * count

    # Each lane remembers the best of the ids that it has seen.
    best_logits = tl.full([LANES], float("-inf"), tl.float32)
    best_places = tl.full([LANES], NO_PLACE, tl.int32)
    for first in range(0, count, LANES):
        places = first + tl.arange(0, LANES)
        columns, is_here = _columns(tl.load(ids_ptr + places, mask=places < count, other=-1), first_id, vocab)
        logits = tl.load(row_ptr + columns, mask=is_here, other=float("-inf")).to(tl.float32)
        tl.store(picked_ptr + places, logits, mask=places < count)
        is_better = is_here & ((best_places == NO_PLACE) | (logits > best_logits))
        best_logits = tl.where(is_better, logits, best_logits)
        best_places = tl.where(is_better, places, best_places)

    place = tl.min(tl.where(best_logits == tl.max(best_logits), best_places, NO_PLACE))
    if place != NO_PLACE:
        tl.store(labels_ptr + row, tl.load(ids_ptr + place) - first_id)


@triton.jit(
    do_not_specialize=["length", "vocab", "out_batch_stride", "out_row_stride", "count", "first_id"],
    do_not_specialize_on_alignment=[
        "ids_ptr", "picked_ptr", "stats_ptr", "logp_ptr", "own_ptr", "others_ptr", "dentropy_ptr", "out_ptr",
    ],
)  # fmt: skip
def chosen_gradient_kernel(
    ids_ptr,
    picked_ptr,
    stats_ptr,
    logp_ptr,
    own_ptr,
    others_ptr,
    dentropy_ptr,
    out_ptr,
    length,
    vocab,
    out_batch_stride: tl.int64,
    out_row_stride: tl.int64,
    count,  # K
    first_id,
    per_temperature,
    softcap,
    SOFTCAP: tl.constexpr,
    WITH_ENTROPY: tl.constexpr,
    LANES: tl.constexpr,
):
    """Writes own * (1 - p) - others * p at each chosen id. Those are the upstream gradients of that id and of the rest.

    The lanes of an id that repeats have the same two sums. They therefore write the same bits, and need no atomic.
    """
    row = tl.program_id(0)
    out_ptr = row_start(out_ptr, row, length, out_batch_stride, out_row_stride)
    start = row.to(tl.int64) * count

    for first in range(0, count, LANES):
        places = first + tl.arange(0, LANES)
        ids = tl.load(ids_ptr + start + places, mask=places < count, other=-1)
        columns, is_here = _columns(ids, first_id, vocab)

        own = tl.load(own_ptr + start + places, mask=is_here, other=0.0)
        others = tl.load(others_ptr + start + places, mask=is_here, other=0.0)
        logp = tl.load(logp_ptr + start + places, mask=is_here, other=0.0)
        if WITH_ENTROPY:  # dentropy/dz = -p (log p + entropy)
            entropy = tl.load(stats_ptr + row.to(tl.int64) * NUM_STATS + ENTROPY)
            others += tl.load(dentropy_ptr + row) * (tl.maximum(logp, EXPONENT_FLOOR) + entropy)
        _, slope = capped_and_slope(tl.load(picked_ptr + start + places, mask=is_here, other=0.0), softcap, SOFTCAP)
        grad = (own * _one_minus_exp(logp) - others * tl.exp(logp)) * (slope * per_temperature)
        tl.store(out_ptr + columns, tl.where((own == 0) & (others == 0), 0.0, grad), mask=is_here)
