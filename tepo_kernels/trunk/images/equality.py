"""This module finds the equal images in a batch, without making the host wait for each.

A checksum proposes which images are equal, and a comparison of all their bits decides.
"""

from collections.abc import Hashable

import torch
from torch import Tensor

from ..._op.transfers import read_together, upload

Image = dict[str, Tensor]

_INTEGER_OF_SIZE = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def _bits(tensor: Tensor) -> Tensor:
    """Integers have an exact sum in any order, and a NaN among them equals itself."""
    return tensor.view(_INTEGER_OF_SIZE[tensor.itemsize])


def _weighted_sum(sums: Tensor) -> Tensor:
    """The weights follow no pattern, so that two things that move apart do not cancel."""
    places = torch.arange(1, len(sums) + 1, device=sums.device)
    return (sums * (places * 2654435761 ^ places * places)).sum()


def checksum(pixels: Tensor) -> Tensor:
    """Returns a scalar on the pixels' device. It weighs each line and each column, so what moves changes it."""
    bits = _bits(pixels).reshape(-1, pixels.shape[-1])
    dtype = torch.promote_types(bits.dtype, torch.int32)
    return _weighted_sum(torch.cat([bits.sum(1, dtype=dtype), bits.sum(0, dtype=dtype)]))


def _are_equal(one: Image, other: Image) -> Tensor:
    """Returns a scalar on the device of the first image's pixels. Each input may be on the host or on that device."""
    device = one["pixel_values"].device
    verdicts = [(_bits(one[name]) == _bits(upload(other[name], one[name].device))).all() for name in one]
    return torch.stack([upload(verdict, device) for verdict in verdicts]).all()


def first_equal_of_each(images: list[Image]) -> list[int]:
    """Returns for each image the index of the first one that is equal to it. The host waits twice in all."""
    firsts = list(range(len(images)))
    if len(images) < 2:
        return firsts
    checksums = list(map(int, read_together([checksum(image["pixel_values"]) for image in images])))

    # Only images whose checksums collide are left for another round.
    undecided = list(firsts)
    while undecided:
        first_of_key: dict[Hashable, int] = {}
        pairs = []
        for index in undecided:
            key = (checksums[index], *(tensor.shape for tensor in images[index].values()))
            first = first_of_key.setdefault(key, index)
            if first != index:
                pairs.append((first, index))
        if not pairs:
            break

        undecided = []
        verdicts = read_together([_are_equal(images[first], images[index]) for first, index in pairs])
        for (first, index), is_equal in zip(pairs, verdicts, strict=True):
            if is_equal:
                firsts[index] = first
            else:
                undecided.append(index)
    return firsts
