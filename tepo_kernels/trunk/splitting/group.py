"""This module stands for the ranks that split one batch, and makes sure that they really have the same one."""

import zlib
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..._op.transfers import read_together, upload
from ..batch import Batch
from ..ranks import Ranks


def _checksum(values: list[Any]) -> int:
    """Takes tensors on any device, and values whose `repr` is the same in every process."""
    checksum = zlib.crc32(repr([value.shape if isinstance(value, Tensor) else value for value in values]).encode())
    for tensor in read_together([value.detach() for value in values if isinstance(value, Tensor)]):
        checksum = zlib.crc32(tensor.double().contiguous().numpy().tobytes(), checksum)
    return checksum


def contents_of(batch: Batch) -> list[Any]:
    """Returns what must be the same on all ranks. An image is known by the sum of its pixels."""
    images = batch.media.images if batch.media else []
    pixels = [image.inputs["pixel_values"].sum(dtype=torch.float32) for image in images]
    return [batch.cpu_ids, batch.attended, batch.cpu_mask, batch.cpu_positions, *pixels]


class SequenceGroup(NamedTuple):
    group: Any
    step_has_images: bool = False  # Then no pass of the step is split, since they all share the kept prefixes.

    @staticmethod
    def of(group: Any) -> "SequenceGroup | None":
        """Returns None if there is no other rank to split with."""
        if group is None:
            return None
        if not isinstance(group, dist.ProcessGroup):
            raise TypeError(f"sequence_group is a {type(group).__name__}, but must be a process group of this rank's.")
        return SequenceGroup(group) if dist.get_world_size(group) > 1 else None

    @property
    def size(self) -> int:
        return dist.get_world_size(self.group)

    def require_the_same(self, values: list[Any], others: Ranks) -> None:
        """Raises on every rank unless the group's ranks have equal values. `others` raise with them."""
        checksum = _checksum(values)
        extremes = upload([checksum, -checksum], others.device)
        dist.all_reduce(extremes, dist.ReduceOp.MAX, self.group)
        if others.any(bool(extremes.sum())):
            raise ValueError(
                "The ranks of a sequence_group differ in their batch, their options or the state of their model. They "
                "must all pass the same rows, masks and advantages, and make the same calls."
            )
