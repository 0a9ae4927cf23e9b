"""Here the vocabulary is split over ranks. This module finds a rank's shard, and lets the shards exchange values."""

from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..._compat import torch_internals
from ...backends.base import IGNORE
from ..primitives import eager_only
from ..transfers import upload
from .joining import joined

_LARGEST_INT32 = 2**31 - 1


class Gathered(NamedTuple):
    """Holds what all the ranks of a split vocabulary have found out about the same rows."""

    stats: Tensor  # [ranks,rows,*]
    starts: Tensor  # [ranks]: the first token id of each
    sizes: Tensor  # [ranks]
    is_sound: Tensor  # [rows]. A GPU cannot raise without a wait, so there an unsound row must become NaN.


class Shard(NamedTuple):
    """Says which of the vocabulary's ids this rank has."""

    group: Any
    start: int
    size: int
    whole: Tensor | None = None  # the DTensor that it came from

    def local_labels(self, labels: Tensor) -> Tensor:
        """Returns each label's column. Where another rank has the label, the nearest column stands in."""
        return (labels - self.start).clamp_(0, self.size - 1).where(labels != IGNORE, IGNORE)

    def own(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the places of the ids that this rank has, and their columns."""
        places = ((ids >= self.start) & (ids < self.start + self.size)).nonzero()[:, 0]
        return places, ids[places] - self.start

    def joined(self, logits: Tensor, places: Any, count: int) -> Tensor:
        """Returns all ranks' logits, with this one's at `places`."""
        return joined(logits, places, count, self.group)

    def _header(self, labels: Tensor, candidates: int = 0) -> Tensor:
        """Returns this shard's start and size, and a checksum of its batch."""
        weights = torch.arange(1, len(labels) + 1, device=labels.device)
        checksum = ((labels * weights).sum() + candidates) % _LARGEST_INT32
        return torch.cat([upload([self.start, self.size], labels.device), checksum[None]])

    def _from_all_ranks(self, message: Tensor) -> Tensor:
        messages = message.new_empty(dist.get_world_size(self.group), *message.shape)
        dist.all_gather(list(messages), message, group=self.group)
        return messages

    def whole_size(self, labels: Tensor, candidates: int) -> int:
        """Returns the vocabulary's size. It also makes sure that the ranks agree on their labels and candidates."""
        starts, sizes, checksums = self._from_all_ranks(self._header(labels, candidates)).cpu().unbind(1)
        _sound_rows(starts, sizes, checksums, labels if labels.is_cpu else sizes[:0])
        return int(sizes.sum())

    def gather(self, stats: Tensor, labels: Tensor) -> Gathered:
        """Exchanges [rows,*] statistics in one all-gather. The header travels as the bits of one more row."""
        message = torch.cat([stats, stats.new_zeros(1, stats.shape[1])])
        message[-1].view(torch.int32)[:3] = self._header(labels)
        messages = self._from_all_ranks(message)
        starts, sizes, checksums = messages[:, -1].view(torch.int32)[:, :3].long().unbind(1)
        return Gathered(messages[:, :-1], starts, sizes, _sound_rows(starts, sizes, checksums, labels))


def _sound_rows(starts: Tensor, sizes: Tensor, checksums: Tensor, labels: Tensor) -> Tensor:
    """Returns which rows can be trusted. Every rank has the same facts, so on a CPU they all raise together."""
    sorted_starts, order = starts.sort()
    are_side_by_side = (sorted_starts == sizes[order].cumsum(0) - sizes[order]).all()
    have_one_batch = (checksums == checksums[0]).all()
    is_known = (labels == IGNORE) | ((labels >= 0) & (labels < sizes.sum()))

    if labels.is_cpu and not are_side_by_side:
        spans = ", ".join(f"[{start}, {start + size})" for start, size in zip(starts, sizes, strict=True))
        raise ValueError(f"The vocabulary's shards are {spans}, which overlap or leave a gap; set each vocab_start.")
    if labels.is_cpu and not have_one_batch:
        raise ValueError(
            "The ranks of vocab_group have different labels or masks or supports; each needs the whole batch."
        )
    if labels.is_cpu and not is_known.all():
        raise ValueError(f"labels holds {labels[~is_known][0]}, but token ids must lie in [0, {sizes.sum()}).")
    return are_side_by_side & have_one_batch & is_known


def size_to_check(columns: int, shard: Shard | None) -> int:
    """Returns what the labels must be below. A shard learns the size of the whole vocabulary only from a gather."""
    return columns if shard is None else _LARGEST_INT32


def is_a_dtensor(tensor: Any) -> bool:
    return type(tensor) is not Tensor and hasattr(tensor, "placements")


@eager_only
def _of_dtensor(name: str, tensor: Any, axis: int) -> tuple[Tensor, Shard | None]:
    if torch_internals.is_fsdp2_parameter(tensor):
        # It is laid out like a split vocabulary, but each rank has a batch of its own. The input checks refuse it.
        return tensor, None

    split_axes = [index for index, placement in enumerate(tensor.placements) if not placement.is_replicate()]
    if not split_axes:
        return tensor.to_local(), None
    if len(split_axes) > 1 or not tensor.placements[split_axes[0]].is_shard(axis % tensor.dim()):
        raise ValueError(
            f"{name} is sharded as {tensor.placements}, but may be split only along the vocabulary, over one axis of "
            f"its mesh; redistribute it, or pass {name}.to_local() with the groups."
        )

    group = tensor.device_mesh.get_group(split_axes[0])
    vocab = tensor.shape[axis]
    ids_of_a_rank = -(-vocab // group.size())
    if ids_of_a_rank * (group.size() - 1) >= vocab:
        raise ValueError(f"{name} has {vocab} token ids, which leaves one of its {group.size()} ranks none.")
    part = tensor.to_local()
    return part, Shard(group, ids_of_a_rank * group.rank(), part.shape[axis], tensor)


def local(name: str, tensor: Any, axis: int, group: Any, start: int | None) -> tuple[Tensor, Shard | None]:
    """Returns this rank's part of a tensor whose `axis` is the vocabulary, and its shard unless it is the whole."""
    if is_a_dtensor(tensor):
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
