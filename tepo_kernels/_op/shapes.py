"""Checks that need no value of a tensor: types, shapes, devices and options."""

import math
import numbers

import torch
from torch import Tensor

from .. import backends
from .._compat.deepspeed_internals import is_partitioned

NEEDS_TOKEN_IDS = (
    "logits has a vocabulary axis, so the sampled token ids are needed, but labels is None and mask is a plain 0/1 "
    "mask. Pass them as labels: tepo_loss(logits, old_logp, adv, mask, labels). Or put them in the mask, with -100 "
    "where masked: tepo_loss(logits, old_logp, adv, labels.masked_fill(mask == 0, -100))."
)
_FLOATS = (torch.bfloat16, torch.float16, torch.float32, torch.float64)
_INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


def shape(tensor: Tensor) -> list[int]:
    return list(tensor.shape)


def check_tensor(name: str, value: object, device: torch.device | None = None) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}, but must be a torch.Tensor.")
    if type(value) is not Tensor and (hasattr(value, "placements") or (is_partitioned(value) and not value.numel())):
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


def check_labels(labels: Tensor | None, mask: Tensor | None) -> None:
    """Without labels, the mask must be able to hold the token ids."""
    if labels is None:
        if mask is None or mask.dtype not in _INTEGERS:
            raise ValueError(NEEDS_TOKEN_IDS)
        return
    if mask is not None:
        check_tensor("labels", labels)
        check_like("mask", mask, "labels", labels)
    if labels.dtype not in _INTEGERS:
        raise TypeError(f"labels is {labels.dtype}, but must hold integer token ids; convert it with .long().")


def count_sequences(mask: Tensor, cu_seqlens: Tensor | None) -> int:
    if mask.dim() != (2 if cu_seqlens is None else 1):
        raise ValueError(
            f"mask is {shape(mask)} and cu_seqlens is {'None' if cu_seqlens is None else 'given'}; pass [B,T] "
            "arguments without cu_seqlens, or packed [tokens] arguments with it."
        )
    if cu_seqlens is None:
        return mask.shape[0]
    check_tensor("cu_seqlens", cu_seqlens)
    if not cu_seqlens.is_cpu:
        check_tensor("cu_seqlens", cu_seqlens, mask.device)
    if cu_seqlens.dtype not in _INTEGERS:
        raise TypeError(f"cu_seqlens is {cu_seqlens.dtype}, but must hold integers; convert it with .long().")
    if cu_seqlens.dim() != 1 or cu_seqlens.shape[0] == 0:
        raise ValueError(f"cu_seqlens is {shape(cu_seqlens)}, but must be [B+1]: 0, then running totals of lengths.")
    return cu_seqlens.shape[0] - 1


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


def check_num_tokens(num_tokens: float | Tensor | None) -> None:
    if isinstance(num_tokens, Tensor):
        if num_tokens.numel() != 1:
            raise ValueError(f"num_tokens is {shape(num_tokens)}, but must be one number; sum it first.")
    elif num_tokens is not None:
        number("num_tokens", num_tokens, or_zero_or_inf=True)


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
