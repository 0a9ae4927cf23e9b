"""A vocabulary that is split over ranks. Each runs the usual kernels, and one all-gather merges their statistics."""

import math
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..._compat import torch_internals
from ...backends.base import ENTROPY, IGNORE, LOGP, NUM_STATS
from .. import primitives
from ..autograd import Options, TokenLogprobs, column
from ..transfers import upload

ANY = 2**31 - 1  # the vocabulary's size for the input checks: the true one is known only after the gather


class Shard(NamedTuple):
    group: Any
    start: int
    size: int
    whole: Tensor | None = None  # the DTensor that it came from

    def local_labels(self, labels: Tensor) -> Tensor:
        """Where another rank has the label, the nearest column stands in."""
        return (labels - self.start).clamp_(0, self.size - 1).where(labels != IGNORE, IGNORE)

    def _header(self, labels: Tensor, more: int = 0) -> Tensor:
        checksum = ((labels * torch.arange(1, len(labels) + 1, device=labels.device)).sum() + more) % ANY
        return torch.cat([upload([self.start, self.size], labels.device), checksum[None]])

    def whole_size(self, labels: Tensor, candidates: int) -> int:
        """For a support, whose ranks must agree before they exchange a logit for each candidate."""
        everyones = labels.new_empty(dist.get_world_size(self.group), 3)
        dist.all_gather(list(everyones), self._header(labels, candidates), group=self.group)
        starts, sizes, checksums = everyones.cpu().unbind(1)
        _check(starts, sizes, checksums, labels if labels.is_cpu else sizes[:0])
        return int(sizes.sum())

    def own(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """The places of those that this rank has, and their columns."""
        places = ((ids >= self.start) & (ids < self.start + self.size)).nonzero()[:, 0]
        return places, ids[places] - self.start

    def joined(self, logits: Tensor, places: Any, count: int) -> Tensor:
        """All ranks' logits, with this one's at `places`. Every rank has the whole gradient already."""
        whole = logits.new_zeros(count).index_copy(0, places, logits)
        dist.all_reduce(whole.detach(), group=self.group)
        return whole

    def merge(self, stats: Tensor, labels: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
        """The whole rows' statistics, and the same as this rank's `row_gradient` needs them."""
        flat, labels = stats.view(-1, NUM_STATS), labels.flatten()
        message = torch.cat([flat, flat.new_zeros(1, NUM_STATS)])
        message[-1].view(torch.int32)[:3] = self._header(labels)
        everyones = message.new_empty(dist.get_world_size(self.group), *message.shape)
        dist.all_gather(list(everyones), message, group=self.group)

        starts, sizes, checksums = everyones[:, -1].view(torch.int32)[:, :3].long().unbind(1)
        owners = (labels >= starts[:, None]) & (labels < (starts + sizes)[:, None])
        sound = _check(starts, sizes, checksums, labels)
        merged = _merged(everyones[:, :-1].double(), owners, dist.get_rank(self.group), temperature)
        whole, mine = (part.where(sound[:, None], math.nan).where(labels[:, None] != IGNORE, 0) for part in merged)
        return whole.to(stats.dtype).view_as(stats), mine.to(stats.dtype).view_as(stats)

    @primitives.eager_only
    def logprobs(self, logits: Tensor, labels: Tensor, options: Options) -> tuple[Tensor, Tensor | None]:
        return _Logprobs.apply(logits, labels, options, self)


def _check(starts: Tensor, sizes: Tensor, checksums: Tensor, labels: Tensor) -> Tensor:
    """Which rows can be trusted. Every rank has the same facts, so on a CPU all raise together."""
    ordered, order = starts.sort()
    tiled = (ordered == sizes[order].cumsum(0) - sizes[order]).all()
    agreed, known = (checksums == checksums[0]).all(), (labels < sizes.sum()) & ((labels >= 0) | (labels == IGNORE))
    if labels.is_cpu and not tiled:
        spans = ", ".join(f"[{start}, {start + size})" for start, size in zip(starts, sizes, strict=True))
        raise ValueError(f"The vocabulary's shards are {spans}, which overlap or leave a gap; set each vocab_start.")
    if labels.is_cpu and not agreed:
        raise ValueError(
            "The ranks of vocab_group have different labels or masks or supports; each needs the whole batch."
        )
    if labels.is_cpu and not known.all():
        raise ValueError(f"labels holds {labels[~known][0]}, but token ids must lie in [0, {sizes.sum()}).")
    return tiled & agreed & known


def _merged(stats: Tensor, owners: Tensor, rank: int, temperature: float) -> tuple[Tensor, Tensor]:
    """From every rank's statistics [ranks,rows,5]."""
    logp, entropy, top, log_total, miss = stats.unbind(2)
    empty = log_total == -math.inf  # all of this shard's logits are -inf
    highest = top.amax(0)
    log_mass = (top - highest) / temperature + log_total
    log_share = log_mass - (total := log_mass.logsumexp(0))
    share = log_share.exp()
    own_logp = (logp + log_share).masked_fill(empty, -math.inf)  # of each rank's label, or of its stand-in

    # 1 - p is summed from its parts, so that a confident token keeps its log-prob and its gradient.
    whole_miss = (share * miss.where(owners & ~empty, 1)).sum(0)
    whole_logp = torch.where(whole_miss < 0.5, (-whole_miss).log1p(), own_logp.where(owners, 0).sum(0))
    whole_entropy = (share * (entropy - log_share)).masked_fill(share == 0, 0).sum(0)
    # The kernel writes dlogp * miss at the label. For a stand-in, that must be dlogp * -p, as in any other column.
    own_miss = whole_miss.where(owners[rank], -own_logp[rank].exp())
    common = (whole_entropy, highest, total)
    return torch.stack((whole_logp, *common, whole_miss), 1), torch.stack((own_logp[rank], *common, own_miss), 1)


class _Logprobs(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, labels: Tensor, options: Options, shard: Shard
    ) -> tuple[Tensor, Tensor | None]:
        ctx.options, ctx.whole, own = options, shard.whole if options.inplace else None, shard.local_labels(labels)
        stats = primitives.row_stats(
            logits, own, options.temperature, options.softcap, options.entropy, options.backend
        )
        whole, mine = shard.merge(stats, labels, options.temperature)
        ctx.save_for_backward(logits, own, mine)
        ctx.set_materialize_grads(False)
        return column(whole, LOGP), column(whole, ENTROPY) if options.entropy else None

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        if ctx.whole is not None:  # it counts writes apart from its local tensor
            torch.autograd.graph.increment_version(ctx.whole)
        return *TokenLogprobs.backward(ctx, *upstream), None


@primitives.eager_only
def _of_dtensor(name: str, tensor: Any, axis: int) -> tuple[Tensor, Shard | None]:
    split = [index for index, placement in enumerate(tensor.placements) if not placement.is_replicate()]
    if torch_internals.is_fsdp2_parameter(tensor):
        # It is laid out like a split vocabulary, but each rank has a batch of its own. The input checks refuse it.
        return tensor, None
    if not split:
        return tensor.to_local(), None
    if len(split) > 1 or not tensor.placements[split[0]].is_shard(axis % tensor.dim()):
        raise ValueError(
            f"{name} is sharded as {tensor.placements}, but may be split only along the vocabulary, over one axis of "
            f"its mesh; redistribute it, or pass {name}.to_local() with the groups."
        )
    group = tensor.device_mesh.get_group(split[0])
    step, ranks = -(-tensor.shape[axis] // group.size()), group.size()
    if step * (ranks - 1) >= tensor.shape[axis]:
        raise ValueError(f"{name} has {tensor.shape[axis]} token ids, which leaves one of its {ranks} ranks none.")
    part = tensor.to_local()
    return part, Shard(group, step * group.rank(), part.shape[axis], tensor)


def local(name: str, tensor: Any, axis: int, group: Any, start: int | None) -> tuple[Tensor, Shard | None]:
    """This rank's part of a tensor whose `axis` is the vocabulary, and which part that is, if it is not all."""
    if type(tensor) is not Tensor and hasattr(tensor, "placements"):
        if group is not None or start is not None:
            raise ValueError(f"{name} is a DTensor, which knows its shard; leave out vocab_group and vocab_start.")
        return _of_dtensor(name, tensor, axis)
    if group is None and start is not None:
        raise ValueError("vocab_start is given without vocab_group; pass the process group that holds the shards.")
    if group is None or not isinstance(tensor, Tensor) or not tensor.dim():
        return tensor, None
    if isinstance(start, bool) or not isinstance(start, int | None):
        raise TypeError(f"vocab_start is a {type(start).__name__}, but must be a Python int.")
    size = tensor.shape[axis]
    return tensor, Shard(group, dist.get_rank(group) * size if start is None else start, size)
