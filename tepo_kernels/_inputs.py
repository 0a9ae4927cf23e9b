"""The door: every argument is checked and brought to one layout here, before any kernel runs."""

import math
import numbers
from typing import NamedTuple

import torch
from torch import Tensor

from . import _values, backends
from .backends.base import IGNORE

_FLOATS = (torch.bfloat16, torch.float16, torch.float32, torch.float64)
_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


class Objective(NamedTuple):
    """Everything the loss needs besides the log-probs, with the tokens of all sequences laid end to end."""

    old_logp: Tensor | None  # [tokens]
    adv: Tensor  # [tokens] or [B]
    mask: Tensor  # [tokens] bool
    offsets: Tensor  # [B+1] int64
    adv_per_token: bool
    low: float
    high: float
    divisor: Tensor  # N


def shape(tensor: Tensor) -> list[int]:
    return list(tensor.shape)


def check_tensor(name: str, value: object, device: torch.device | None = None) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}, but must be a torch.Tensor.")
    if hasattr(value, "placements") or (hasattr(value, "ds_id") and value.numel() == 0):
        raise TypeError(
            f"{name} is sharded, but the kernels need the whole tensor. Under FSDP2 or ZeRO-3, make this call inside "
            "the forward of the module that owns it, as tepo_kernels.integrations.transformers does; or pass "
            f"{name}.full_tensor()."
        )
    if device is not None and value.device != device:
        raise ValueError(f"{name} is on {value.device} but the other inputs are on {device}; move it with .to().")


def check_floats(name: str, value: Tensor, device: torch.device | None = None) -> None:
    check_tensor(name, value, device)
    if value.dtype not in _FLOATS:
        raise TypeError(f"{name} is {value.dtype}, but must be bf16, fp16, fp32 or fp64; convert it with .float().")


def check_like(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    check_tensor(name, value, other.device)
    if value.shape != other.shape:
        raise ValueError(
            f"{name} is {shape(value)} but {other_name} is {shape(other)}; each needs one entry for every token."
        )


def number(name: str, value: float, *, or_zero_or_inf: bool = False) -> float:
    """A positive, finite option."""
    if isinstance(value, bool) or not isinstance(value, (int, float, numbers.Real)):
        raise TypeError(f"{name} is a {type(value).__name__}, but must be a Python number.")
    if not (value >= 0 if or_zero_or_inf else 0 < value < math.inf):
        raise ValueError(f"{name} is {value}, but must be {'at least 0' if or_zero_or_inf else 'positive and finite'}.")
    return float(value)


def softmax_options(temperature: float, softcap: float | None, backend: str | None) -> tuple[float, float]:
    if backend is not None and backend not in backends.NAMES:
        raise ValueError(f"backend is {backend!r}, but must be None or one of {backends.NAMES}.")
    return number("temperature", temperature), 0.0 if softcap is None else number("softcap", softcap)


def check_positions(name: str, rows: Tensor, tokens_name: str, tokens: Tensor) -> None:
    """`rows` is logits or hidden states: [B,T,*] or [B,T+1,*] for tokens [B,T], and [tokens,*] for [tokens]."""
    check_floats(name, rows)
    check_tensor(tokens_name, tokens, rows.device)
    fits = tokens.dim() in (1, 2) and rows.dim() == tokens.dim() + 1 and rows.shape[0] == tokens.shape[0]
    if not fits or rows.shape[-1] == 0 or (tokens.dim() == 2 and not 0 <= rows.shape[1] - tokens.shape[1] <= 1):
        raise ValueError(
            f"{name} is {shape(rows)} but {tokens_name} is {shape(tokens)}; for {tokens_name} [B,T], pass {name} as "
            f"[B,T,*] or [B,T+1,*], and for packed {tokens_name} [tokens] as [tokens,*], with a non-empty last axis."
        )


def boolean_mask(mask: Tensor) -> Tensor:
    return mask if mask.dtype == torch.bool else _values.boolean_mask(mask.detach())


def check_labels(labels: Tensor) -> None:
    if labels.dtype not in _INTEGERS:
        raise TypeError(f"labels is {labels.dtype}, but must hold integer token ids; convert it with .long().")


def masked_labels(labels: Tensor | None, mask: Tensor | None, vocab: int) -> Tensor:
    """The token ids, from either call form, with IGNORE at every masked position."""
    if labels is None:
        if mask is None or mask.dtype not in _INTEGERS:
            raise ValueError(_values.NEEDS_TOKEN_IDS)
        return _values.masked_labels(mask, None, vocab, True)
    if mask is not None:
        check_tensor("labels", labels)
        check_like("mask", mask, "labels", labels)
        mask = boolean_mask(mask)
    check_labels(labels)
    return _values.masked_labels(labels, mask, vocab, False)


def gathered_mask(logp_name: str, logp: Tensor, mask: Tensor, labels: Tensor | None = None) -> Tensor:
    """The mask for log-probs that are already gathered."""
    check_floats(logp_name, logp)
    check_like("mask", mask, logp_name, logp)
    if labels is None:
        return boolean_mask(mask)
    check_like("labels", labels, "mask", mask)
    check_labels(labels)
    return boolean_mask(mask) & (labels != IGNORE)


def _offsets(mask: Tensor, cu_seqlens: Tensor | None) -> Tensor:
    if mask.dim() != (2 if cu_seqlens is None else 1):
        raise ValueError(
            f"mask is {shape(mask)} and cu_seqlens is {'None' if cu_seqlens is None else 'given'}; pass [B,T] "
            "arguments without cu_seqlens, or packed [tokens] arguments with it."
        )
    if cu_seqlens is None:
        return torch.arange(mask.shape[0] + 1, device=mask.device) * mask.shape[1]
    check_tensor("cu_seqlens", cu_seqlens)
    if not cu_seqlens.is_cpu:
        check_tensor("cu_seqlens", cu_seqlens, mask.device)
    if cu_seqlens.dtype not in _INTEGERS:
        raise TypeError(f"cu_seqlens is {cu_seqlens.dtype}, but must hold integers; convert it with .long().")
    if cu_seqlens.dim() != 1 or cu_seqlens.shape[0] == 0:
        raise ValueError(f"cu_seqlens is {shape(cu_seqlens)}, but must be [B+1]: 0, then running totals of lengths.")
    return _values.checked_offsets(cu_seqlens, mask.shape[0]).to(mask.device, non_blocking=True)


def adv_is_per_token(adv: Tensor, mask: Tensor, sequences: int) -> bool:
    check_tensor("adv", adv, mask.device)
    if adv.dim() in (1, 2) and adv.shape[0] == sequences and (adv.dim() == 1 or adv.shape[1] == 1):
        return False
    if adv.shape != mask.shape:
        raise ValueError(
            f"adv is {shape(adv)}, but must be [{sequences}] or [{sequences}, 1] with one entry a sequence, or "
            f"{shape(mask)} with one a token."
        )
    return True


def clip_range(eps: float, eps_high: float | None) -> tuple[float, float]:
    eps = number("eps", eps, or_zero_or_inf=True)
    return 1 - eps, 1 + (eps if eps_high is None else number("eps_high", eps_high, or_zero_or_inf=True))


def divisor(num_tokens: float | Tensor | None, mask: Tensor, dtype: torch.dtype) -> Tensor:
    count = mask.sum().to(dtype)
    if num_tokens is None:
        return count.clamp(min=1)
    if not isinstance(num_tokens, Tensor):
        number("num_tokens", num_tokens, or_zero_or_inf=True)
        num_tokens = count.new_ones(()) * num_tokens
    if num_tokens.numel() != 1:
        raise ValueError(f"num_tokens is {shape(num_tokens)}, but must be one number; sum it first.")
    return _values.checked_divisor(num_tokens.detach().reshape(()), count)


def objective(
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    eps: float,
    eps_high: float | None,
    num_tokens: float | Tensor | None,
    cu_seqlens: Tensor | None,
    dtype: torch.dtype,
) -> Objective:
    low, high = clip_range(eps, eps_high)
    offsets = _offsets(mask, cu_seqlens)
    per_token = adv_is_per_token(adv, mask, offsets.shape[0] - 1)
    if old_logp is not None:
        check_floats("old_logp", old_logp)
        check_like("old_logp", old_logp, "mask", mask)
        old_logp = old_logp.detach().to(dtype).flatten()
    adv = adv.detach().to(dtype).flatten()
    return Objective(old_logp, adv, mask.flatten(), offsets, per_token, low, high, divisor(num_tokens, mask, dtype))


def check_no_overlap(logits: Tensor) -> None:
    """Rows that share memory cannot each be overwritten with their own gradient."""
    reach = 1
    for stride, size in sorted(zip(logits.stride(), logits.shape, strict=True)):
        if size > 1 and stride < reach and logits.numel():
            raise ValueError(
                f"inplace=True, but rows of logits share memory (shape {shape(logits)}, strides "
                f"{list(logits.stride())}); pass inplace=False."
            )
        reach += stride * (size - 1)
