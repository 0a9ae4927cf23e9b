"""These steps surround the kernels of a divergence. The op on logits and the fused head share them."""

import math

import torch
import torch.distributed as dist
from torch import Tensor

from ...backends import pytorch_pairs
from ...backends.base import IGNORE, NUM_PAIR_STATS, Backend, Kind, Pairs, PairStats
from ..primitives import contiguous_or_none, unit_stride
from ..sharded.vocabulary import Shard
from ..values import require


def pairs_of(logits: Tensor, target_logits: Tensor, mask: Tensor, columns: int, options: list[float]) -> Pairs:
    """Cuts both sides to the mask's positions and to the real ids. `Comparison.options` gives the last argument."""
    length = mask.shape[1]
    sides = [unit_stride(side[:, :length, :columns]) for side in (logits, target_logits)]
    kind, *numbers = options
    return Pairs(sides[0], sides[1], mask.contiguous(), int(kind), *numbers)


def read(backend: Backend, pairs: Pairs, with_entropy: bool, stats: Tensor) -> None:
    """Fills the statistics of rows that hold the whole vocabulary."""
    backend.pair_stats(pairs, with_entropy, stats)
    if pairs.kind == Kind.JSD:
        backend.mixture_stats(pairs, stats)


def read_with_all_ranks(
    backend: Backend, pairs: Pairs, with_entropy: bool, stats: Tensor, shard: Shard, vocab_size: int | None
) -> None:
    """Is `read` for a split vocabulary. A KL takes one all-gather, and a JSD one all-reduce more."""
    has_real_ids = pairs.logits.shape[2] > 0  # A shard may be all padding.
    own_stats = PairStats(*stats.unbind(2))
    if has_real_ids:
        backend.pair_stats(pairs, with_entropy, stats)
    else:
        stats.zero_()
        own_stats.top.fill_(torch.finfo(stats.dtype).min)
        own_stats.target_top.fill_(torch.finfo(stats.dtype).min)
    is_sound = _merge(pairs, stats, shard, vocab_size)

    if pairs.kind == Kind.JSD:
        if has_real_ids:
            backend.mixture_stats(pairs, stats)
        sums = torch.stack([own_stats.divergence, own_stats.weighted_gap])
        dist.all_reduce(sums, group=shard.group)
        own_stats.divergence.copy_(sums[0])
        own_stats.weighted_gap.copy_(sums[1])
    stats.masked_fill_((pairs.mask & ~is_sound)[..., None], math.nan)


def _merge(pairs: Pairs, stats: Tensor, shard: Shard, vocab_size: int | None) -> Tensor:
    """Overwrites this rank's statistics with those of the whole rows, and returns which rows can be trusted."""
    flat_stats = stats.view(-1, NUM_PAIR_STATS)
    unmasked = pairs.mask.flatten()
    gathered = shard.gather(flat_stats, labels=torch.where(unmasked, 0, IGNORE))
    if vocab_size is not None:
        ids = gathered.sizes.sum(0, keepdim=True)
        require(ids >= vocab_size, "The split vocabulary", ids, f"must have at least vocab_size ids, {vocab_size}.")

    shards = PairStats(*gathered.stats.double().permute(2, 1, 0))
    merged = pytorch_pairs.merged(shards, pairs.kind, pairs.temperature)
    flat_stats.copy_(torch.cat(merged, 1).where(unmasked[:, None], 0))
    return gathered.is_sound.view_as(pairs.mask)


def write_gradient(
    backend: Backend, pairs: Pairs, stats: Tensor, ddivergence: Tensor, dentropy: Tensor | None, out: Tensor
) -> None:
    """`out` may have a spare position and padded ids, which the pairs leave out. Those get zeros."""
    _, length, columns = pairs.logits.shape
    if columns:
        compared = out[:, :length, :columns]
        backend.pair_gradient(
            pairs, stats.contiguous(), ddivergence.contiguous(), contiguous_or_none(dentropy), compared
        )
    if length < out.shape[1]:
        out[:, length:].zero_()
    if columns < out.shape[2]:
        out[:, :, columns:].zero_()
