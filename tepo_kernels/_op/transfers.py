"""These functions move small tensors between the host and a device, and make the host wait as seldom as they can.

While the host waits, it queues no work, so the device idles afterwards. Every read is such a wait. So is an upload,
unless it comes from pinned memory.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

# torch never gives pinned memory back. A larger tensor, such as a batch's pixels, takes longer than a wait does anyway.
_MOST_ELEMENTS_PINNED = 1 << 23


def upload(values: Any, device: torch.device) -> Tensor:
    """Returns a tensor, an array or a list on this device, without a wait."""
    tensor = values if isinstance(values, Tensor) else torch.as_tensor(values, device="cpu")
    if not tensor.is_cpu or device.type in ("cpu", "meta") or tensor.numel() > _MOST_ELEMENTS_PINNED:
        return tensor.to(device)
    if not torch.compiler.is_compiling():
        # A new buffer is needed even if the tensor is pinned, since its owner may write to it before the copy has run.
        tensor = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu", pin_memory=True).copy_(tensor)
    return tensor.to(device, non_blocking=True)


def upload_together(indices: Sequence[Any], device: torch.device, dtype: torch.dtype = torch.long) -> list[Tensor]:
    """Returns these one-dimensional arrays or lists on the device, after one copy and without a wait."""
    tensors = [torch.as_tensor(each, dtype=dtype, device="cpu") for each in indices]
    if device.type == "cpu":
        return tensors
    return list(upload(torch.cat(tensors), device).split([len(tensor) for tensor in tensors]))


def read_together(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Returns these tensors on the host, after one wait at most. They may differ in shape, type and device."""
    results = list(tensors)
    on_a_device = [index for index, tensor in enumerate(tensors) if not tensor.is_cpu]
    if not on_a_device:
        return results

    # With the widest types first, each tensor starts at a multiple of its own type's size.
    on_a_device.sort(key=lambda index: -tensors[index].itemsize)
    device = tensors[on_a_device[0]].device
    parts = [_as_bytes(tensors[index]).to(device) for index in on_a_device]
    received = torch.cat(parts).cpu().split([len(part) for part in parts])

    for index, part in zip(on_a_device, received, strict=True):
        results[index] = part.view(tensors[index].dtype).view(tensors[index].shape)
    return results


def _as_bytes(tensor: Tensor) -> Tensor:
    """A tensor of one element counts as contiguous with any stride, which a view of its bytes does not accept."""
    flat = tensor.detach().contiguous().as_strided([tensor.numel()], [1])
    return flat.view(torch.uint8)
