"""This module holds gloo ranks to NCCL's stricter rules, and lets them send tensors of the simulated device."""

import contextlib
from typing import NamedTuple
from unittest import mock

import torch
import torch.distributed as dist

_NCCL_DTYPES = {torch.uint8, torch.int32, torch.int64, torch.float16, torch.bfloat16, torch.float32, torch.float64}


class Collective(NamedTuple):
    name: str
    shape: torch.Size
    dtype: torch.dtype


def _checked(name, tensor_count, device, calls):
    own_function = getattr(dist, name)

    def collective(*args, **kwargs):
        tensors = args[:tensor_count]
        for tensor in tensors:
            assert tensor.device.type == device
            assert tensor.is_contiguous()
            assert tensor.dtype in _NCCL_DTYPES
        calls.append(Collective(name, tensors[0].shape, tensors[0].dtype))
        if device in ("cpu", "cuda"):
            return own_function(*args, **kwargs)

        on_the_host = [tensor.detach().cpu() for tensor in tensors]
        own_function(*on_the_host, *args[tensor_count:], **kwargs)
        tensors[0].detach().copy_(on_the_host[0])
        return None

    return mock.patch.object(dist, name, collective)


@contextlib.contextmanager
def as_under_nccl(device="cpu"):
    """Yields a list of this rank's collectives. NCCL matches them by order, so the ranks must have equal lists."""
    calls = []
    with _checked("all_reduce", 1, device, calls), _checked("all_to_all_single", 2, device, calls):
        yield calls
