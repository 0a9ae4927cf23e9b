"""These checks look at values. A CPU raises at once, and a GPU asserts on the device, so the host never waits."""

import torch
from torch import Tensor

from .._compat import torch_internals
from .primitives import opaque


def require(holds: Tensor, name: str, values: Tensor, rule: str) -> None:
    """Fails unless `holds` is true throughout. On a CPU, the error shows the first of `values` that breaks the rule."""
    if not holds.is_cpu:
        torch_internals.assert_on_device(holds.all(), f"{name} {rule}")
    elif not holds.all():
        raise ValueError(f"{name} holds {values[~holds][0].item()}, but {rule}")


def as_booleans(mask: Tensor) -> Tensor:
    """Returns the mask itself if it is boolean already."""
    if mask.dtype == torch.bool:
        return mask
    unmasked = mask != 0
    require(mask == unmasked, "mask", mask, "must be bool or 0/1; multiply weights into adv instead.")
    return unmasked


@opaque(lambda mask: mask.new_empty(mask.shape, dtype=torch.bool))
def boolean_mask(mask: Tensor) -> Tensor:
    """Returns a copy, which autograd may save even if the mask was made under inference_mode."""
    return as_booleans(mask).clone(memory_format=torch.contiguous_format)


def without_a_graph(tensor: Tensor) -> Tensor:
    """Even a `detach` that changes nothing would cost a small batch some time."""
    return tensor.detach() if tensor.requires_grad else tensor
