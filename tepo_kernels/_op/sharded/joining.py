"""This function joins values of which each rank has some."""

from typing import Any

import torch.distributed as dist
from torch import Tensor


def joined(values: Tensor, places: Tensor, count: int, group: Any) -> Tensor:
    """Returns all `count` values on every rank, with this rank's at `places`.

    Every rank must go on to compute the same loss. It then has the whole gradient, so backward needs no collective.
    """
    whole = values.new_zeros(count, *values.shape[1:]).index_copy(0, places, values)
    if count:
        dist.all_reduce(whole.detach(), group=group)
    return whole
