"""This module decides whether backward may write the gradient over the logits."""

import torch
from torch import Tensor

from .autograd import saved_tensors_are_hooked
from .shapes import shape


def may_overwrite(logits: Tensor) -> bool:
    """It may only where autograd can tell a second user of the logits about it."""
    if torch.compiler.is_compiling() or saved_tensors_are_hooked():
        return False
    if _rows_share_memory(logits):
        raise ValueError(
            f"inplace=True, but rows of logits share memory (shape {shape(logits)}, strides "
            f"{list(logits.stride())}); pass inplace=False."
        )
    return True


def _rows_share_memory(logits: Tensor) -> bool:
    reach = 1  # how many elements the axes so far span
    for stride, size in sorted(zip(logits.stride(), logits.shape, strict=True)):
        if size > 1 and stride < reach:
            return logits.numel() > 0
        reach += stride * (size - 1)
    return False
