"""This module checks what the loss needs besides the log-probs, and lays it out in one record."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import shapes
from .primitives import opaque
from .shapes import shape
from .transfers import upload
from .values import require, without_a_graph


class Objective(NamedTuple):
    """The tokens of all sequences are laid end to end."""

    old_logp: Tensor | None  # [tokens]
    adv: Tensor  # [tokens] or [B]
    mask: Tensor  # [tokens] bool
    offsets: Tensor  # [B+1] int64
    adv_per_token: bool
    low: float  # The ratio is clipped to this range.
    high: float
    divisor: Tensor | float | None  # N, or None for the unmasked tokens, which the terms count anyway


def checked_objective(
    old_logp: Tensor | None,
    adv: Tensor,
    unmasked: Tensor,
    *,
    eps: float,
    eps_high: float | None,
    num_tokens: float | Tensor | None,
    cu_seqlens: Tensor | None,
    dtype: torch.dtype,
) -> Objective:
    """`unmasked` is boolean, and `dtype` is that of the log-probs. The other arguments are those of `tepo_loss`."""
    low, high = clip_range(eps, eps_high)
    offsets = _offsets_of_equal_rows(unmasked) if cu_seqlens is None else _offsets_of_packed_rows(unmasked, cu_seqlens)
    adv_per_token = adv_is_per_token(adv, unmasked, sequences=offsets.shape[0] - 1)
    if old_logp is not None:
        shapes.check_floats("old_logp", old_logp)
        shapes.check_like("old_logp", old_logp, "mask", unmasked)
        old_logp = _flat(old_logp, dtype)

    divisor = given_divisor(num_tokens, unmasked, dtype)
    return Objective(old_logp, _flat(adv, dtype), unmasked.flatten(), offsets, adv_per_token, low, high, divisor)


def _flat(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Even a call that changes nothing costs a small batch some time, so each is made only if it is needed."""
    values = without_a_graph(values)
    if values.dtype != dtype:
        values = values.to(dtype)
    return values if values.dim() == 1 else values.flatten()


def clip_range(eps: float, eps_high: float | None) -> tuple[float, float]:
    below = shapes.number("eps", eps, or_zero_or_inf=True)
    above = below if eps_high is None else shapes.number("eps_high", eps_high, or_zero_or_inf=True)
    return 1 - below, 1 + above


def adv_is_per_token(adv: Tensor, mask: Tensor, sequences: int) -> bool:
    shapes.check_tensor("adv", adv, mask.device)
    is_a_column = adv.dim() == 1 or (adv.dim() == 2 and adv.shape[1] == 1)
    if is_a_column and adv.shape[0] == sequences:
        return False
    if adv.shape != mask.shape:
        raise ValueError(
            f"adv is {shape(adv)}, but must be [{sequences}] or [{sequences}, 1] with one entry a sequence, or "
            f"{shape(mask)} with one a token."
        )
    return True


# Where each sequence starts


def _wrong_layout(mask: Tensor, state_of_cu_seqlens: str) -> ValueError:
    return ValueError(
        f"mask is {shape(mask)} and cu_seqlens is {state_of_cu_seqlens}; pass [B,T] arguments without cu_seqlens, or "
        "packed [tokens] arguments with it."
    )


def _offsets_of_equal_rows(mask: Tensor) -> Tensor:
    if mask.dim() != 2:
        raise _wrong_layout(mask, "None")
    sequences, length = mask.shape
    if not length:
        return torch.zeros(sequences + 1, dtype=torch.int64, device=mask.device)
    return torch.arange(0, (sequences + 1) * length, length, device=mask.device)


def _offsets_of_packed_rows(mask: Tensor, cu_seqlens: Tensor) -> Tensor:
    if mask.dim() != 1:
        raise _wrong_layout(mask, "given")
    shapes.check_tensor("cu_seqlens", cu_seqlens)
    if not cu_seqlens.is_cpu:
        shapes.check_tensor("cu_seqlens", cu_seqlens, mask.device)
    if cu_seqlens.dtype not in shapes.INTEGERS:
        raise TypeError(f"cu_seqlens is {cu_seqlens.dtype}, but must hold integers; convert it with .long().")
    if cu_seqlens.dim() != 1 or cu_seqlens.shape[0] == 0:
        raise ValueError(f"cu_seqlens is {shape(cu_seqlens)}, but must be [B+1]: 0, then running totals of lengths.")
    return upload(checked_offsets(cu_seqlens, mask.shape[0]), mask.device)


@opaque(lambda cu_seqlens, tokens: cu_seqlens.new_empty(cu_seqlens.shape, dtype=torch.int64))
def checked_offsets(cu_seqlens: Tensor, tokens: int) -> Tensor:
    offsets = cu_seqlens.to(torch.int64, copy=True, memory_format=torch.contiguous_format)
    require(offsets[:1] == 0, "cu_seqlens", offsets[:1], "must start at 0.")
    require(offsets[-1:] == tokens, "cu_seqlens", offsets[-1:], f"must end at the number of tokens, {tokens}.")
    require(offsets.diff() >= 0, "cu_seqlens", offsets[1:], "must never decrease; pass running totals of lengths.")
    return offsets


# The divisor N


def given_divisor(num_tokens: float | Tensor | None, mask: Tensor, dtype: torch.dtype) -> Tensor | float | None:
    """Returns the caller's N, if there is one. Only a tensor or a 0 needs the tokens to be counted."""
    if num_tokens is None:
        return None
    if not isinstance(num_tokens, Tensor):
        if shapes.number("num_tokens", num_tokens, or_zero_or_inf=True):
            return float(num_tokens)
    elif num_tokens.numel() != 1:
        raise ValueError(f"num_tokens is {shape(num_tokens)}, but must be one number; sum it first.")
    return checked_divisor(torch.as_tensor(num_tokens).detach().reshape(()), mask.sum().to(dtype))


def divisor_or_count(num_tokens: float | Tensor | None, mask: Tensor, dtype: torch.dtype) -> Tensor | float:
    """Returns the caller's N, or else the number of unmasked tokens."""
    divisor = given_divisor(num_tokens, mask, dtype)
    return mask.sum().to(dtype).clamp(min=1) if divisor is None else divisor


@opaque(lambda num_tokens, count: count.new_empty(()))
def checked_divisor(num_tokens: Tensor, count: Tensor) -> Tensor:
    """Returns N for a batch of `count` unmasked tokens. It may be 0 only if there are none, and then 1 stands in."""
    num_tokens = upload(num_tokens, count.device).to(count.dtype)
    is_valid = (num_tokens > 0) | ((num_tokens == 0) & (count == 0))
    require(is_valid, "num_tokens", num_tokens, "must be positive: it counts the unmasked tokens of the whole step.")
    return num_tokens.where(count > 0, 1)
