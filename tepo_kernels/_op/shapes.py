"""These checks serve every op. They look at types, shapes and devices, and never at a tensor's values."""

import math
import numbers

import torch
from torch import Tensor

from .._compat.deepspeed_internals import is_partitioned

_FLOATS = (torch.bfloat16, torch.float16, torch.float32, torch.float64)
INTEGERS = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


def shape(tensor: Tensor) -> list[int]:
    return list(tensor.shape)


def _is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "placements") or (is_partitioned(tensor) and not tensor.numel())


def check_tensor(name: str, value: object, device: torch.device | None = None) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}, but must be a torch.Tensor.")
    if type(value) is not Tensor and _is_sharded(value):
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
    """Returns an option as a float, once it is known to be positive and finite."""
    if isinstance(value, bool) or not isinstance(value, (int, float, numbers.Real)):
        raise TypeError(f"{name} is a {type(value).__name__}, but must be a Python number.")
    if or_zero_or_inf and not value >= 0:
        raise ValueError(f"{name} is {value}, but must be at least 0.")
    if not or_zero_or_inf and not 0 < value < math.inf:
        raise ValueError(f"{name} is {value}, but must be positive and finite.")
    return float(value)


def _has_a_row_for_each(rows: Tensor, tokens: Tensor) -> bool:
    if tokens.dim() not in (1, 2) or rows.dim() != tokens.dim() + 1:
        return False
    if rows.shape[0] != tokens.shape[0] or rows.shape[-1] == 0:
        return False
    return tokens.dim() == 1 or 0 <= rows.shape[1] - tokens.shape[1] <= 1


def check_positions(name: str, rows: Tensor, tokens_name: str, tokens: Tensor) -> None:
    """`rows` is logits or hidden states: [B,T,*] or [B,T+1,*] for tokens [B,T], and [tokens,*] for [tokens]."""
    check_floats(name, rows)
    check_tensor(tokens_name, tokens, rows.device)
    if not _has_a_row_for_each(rows, tokens):
        raise ValueError(
            f"{name} is {shape(rows)} but {tokens_name} is {shape(tokens)}; for {tokens_name} [B,T], pass {name} as "
            f"[B,T,*] or [B,T+1,*], and for packed {tokens_name} [tokens] as [tokens,*], with a non-empty last axis."
        )
