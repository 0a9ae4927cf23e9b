"""Sequence terms: one program takes one sequence from log-probs to its loss and c_i."""

import triton
import triton.language as tl

from .. import base

LOSS = tl.constexpr(base.LOSS)
TOKENS = tl.constexpr(base.TOKENS)
CLIPPED = tl.constexpr(base.CLIPPED)
RATIO = tl.constexpr(base.RATIO)


@triton.jit(
    do_not_specialize=["count", "num_positions", "adv_per_token"],
    do_not_specialize_on_alignment=[
        "logp_ptr",
        "old_logp_ptr",
        "adv_ptr",
        "mask_ptr",
        "offsets_ptr",
        "coef_ptr",
        "terms_ptr",
    ],
)
def sequence_terms_kernel(
    logp_ptr,
    old_logp_ptr,
    adv_ptr,
    mask_ptr,
    offsets_ptr,
    coef_ptr,
    terms_ptr,
    count: tl.int64,
    num_positions: tl.int64,
    adv_per_token,
    low,
    high,
    BLOCK_SIZE: tl.constexpr,
):
    sequence = tl.program_id(0)
    # Offsets on a GPU are checked asynchronously, so keep them in bounds here.
    begin = tl.maximum(tl.load(offsets_ptr + sequence), 0)
    end = tl.minimum(tl.load(offsets_ptr + sequence + 1), num_positions)

    # The clip treats each sign of the advantage as a whole, so one pass gathers all it needs.
    tokens = tl.zeros([BLOCK_SIZE], tl.float32)
    log_ratios, gains, gain_tokens, penalties, penalty_tokens = tokens, tokens, tokens, tokens, tokens
    for first in range(begin, end, BLOCK_SIZE):
        at = first + tl.arange(0, BLOCK_SIZE)
        mask = tl.load(mask_ptr + at, mask=at < end, other=0) != 0
        adv = tl.load(adv_ptr + tl.where(adv_per_token != 0, at, sequence), mask=mask, other=0.0)
        tokens += mask.to(tl.float32)
        log_ratios += tl.load(logp_ptr + at, mask=mask, other=0.0) - tl.load(old_logp_ptr + at, mask=mask, other=0.0)
        gains += tl.where(adv > 0, adv, 0.0)
        penalties += tl.where(adv > 0, 0.0, adv)  # a NaN goes this way
        gain_tokens += (adv > 0).to(tl.float32)
        penalty_tokens += (adv < 0).to(tl.float32)

    n, gain, penalty = tl.sum(tokens), tl.sum(gains), tl.sum(penalties)
    ratio = tl.exp(tl.sum(log_ratios) / tl.maximum(n, 1.0))
    above, below = ratio > high, ratio < low
    live_adv = tl.where(above, 0.0, gain) + tl.where(below, 0.0, penalty)
    live = tl.where(above & (live_adv == 0), 0.0, ratio * live_adv)  # a clipped ratio may be inf
    clipped = tl.where(above, high * gain, tl.where(below, low * penalty, 0.0))
    terms_ptr += sequence
    tl.store(terms_ptr + LOSS * count, -(live + clipped))
    tl.store(terms_ptr + TOKENS * count, n)
    tl.store(terms_ptr + CLIPPED * count, tl.sum(tl.where(above, gain_tokens, tl.where(below, penalty_tokens, 0.0))))
    tl.store(terms_ptr + RATIO * count, ratio)

    coef = -live / tl.maximum(n, 1.0)
    for first in range(begin, end, BLOCK_SIZE):
        at = first + tl.arange(0, BLOCK_SIZE)
        mask = tl.load(mask_ptr + at, mask=at < end, other=0) != 0
        tl.store(coef_ptr + at, tl.where(mask, coef, 0.0), mask=at < end)
