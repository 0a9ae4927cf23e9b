"""Checks that look at values. The CPU raises at once; a GPU asserts on the device, so the host never waits."""

import torch
from torch import Tensor

from .._compat import torch_internals
from ..backends.base import IGNORE
from .primitives import opaque
from .shapes import NEEDS_TOKEN_IDS
from .transfers import upload


def require(holds: Tensor, name: str, values: Tensor, rule: str) -> None:
    if not holds.is_cpu:
        torch_internals.assert_on_device(holds.all(), f"{name} {rule}")
    elif not holds.all():
        raise ValueError(f"{name} holds {values[~holds][0].item()}, but {rule}")


def _unmasked(mask: Tensor) -> Tensor:
    if mask.dtype == torch.bool:
        return mask
    unmasked = mask != 0
    require(mask == unmasked, "mask", mask, "must be bool or 0/1; multiply weights into adv instead.")
    return unmasked


@opaque(lambda mask: mask.new_empty(mask.shape, dtype=torch.bool))
def boolean_mask(mask: Tensor) -> Tensor:
    """A copy, which autograd may save even if the mask was made under inference_mode."""
    return _unmasked(mask).clone(memory_format=torch.contiguous_format)


@opaque(lambda labels, *_: labels.new_empty(labels.shape, dtype=torch.int64))
def masked_labels(labels: Tensor, mask: Tensor | None, vocab: int, given_as_mask: bool) -> Tensor:
    """The labels as int64, with IGNORE at every masked position. On a GPU, the kernels answer a wild one with NaN."""
    if mask is None or labels.dtype != torch.int64:
        labels = labels.to(torch.int64, copy=True, memory_format=torch.contiguous_format)
    may_read = given_as_mask and labels.numel() and not (labels.is_cuda and torch.cuda.is_current_stream_capturing())
    if may_read and ((labels == 0) | (labels == 1)).all():  # the only read from a GPU
        raise ValueError(NEEDS_TOKEN_IDS)
    suspect = labels.is_cpu and labels.numel() and not all(0 <= int(end) < vocab for end in labels.aminmax())
    if mask is not None:
        labels = labels.where(_unmasked(mask), IGNORE).contiguous()
    if suspect:
        rule = f"token ids must lie in [0, {vocab}); mask that position or set it to -100."
        valid = (labels == IGNORE) | (labels.clamp(0, vocab - 1) == labels)
        require(valid, "mask" if given_as_mask else "labels", labels, rule)
    return labels


@opaque(lambda cu_seqlens, tokens: cu_seqlens.new_empty(cu_seqlens.shape, dtype=torch.int64))
def checked_offsets(cu_seqlens: Tensor, tokens: int) -> Tensor:
    offsets = cu_seqlens.to(torch.int64, copy=True, memory_format=torch.contiguous_format)
    require(offsets[:1] == 0, "cu_seqlens", offsets[:1], "must start at 0.")
    require(offsets[-1:] == tokens, "cu_seqlens", offsets[-1:], f"must end at the number of tokens, {tokens}.")
    require(offsets.diff() >= 0, "cu_seqlens", offsets[1:], "must never decrease; pass running totals of lengths.")
    return offsets


@opaque(lambda num_tokens, count: count.new_empty(()))
def checked_divisor(num_tokens: Tensor, count: Tensor) -> Tensor:
    """N for a batch of `count` unmasked tokens. It may be 0 only if there are none, and then 1 stands in."""
    num_tokens = upload(num_tokens, count.device).to(count.dtype)
    valid = (num_tokens > 0) | ((num_tokens == 0) & (count == 0))
    require(valid, "num_tokens", num_tokens, "must be positive: it counts the unmasked tokens of the whole step.")
    return num_tokens.where(count > 0, 1)
