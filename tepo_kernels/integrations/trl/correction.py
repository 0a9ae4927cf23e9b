"""TRL's correction for the gap between vLLM's log-probs and the trainer's."""

import math
from typing import Any

from torch import Tensor

_MODES = ("token_truncate", "token_mask", "sequence_truncate", "sequence_mask")


def weigh(trainer: Any, logp: Tensor, sampler_logp: Tensor, mask: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """[B,T] or [B,1] weights for the advantages, and the values that TRL logs. A token left as NaN has no gap."""
    mode = trainer.vllm_importance_sampling_mode
    if mode not in _MODES:
        raise ValueError(f"vllm_importance_sampling_mode is {mode!r}, but must be one of {', '.join(_MODES)}.")
    low, high = trainer.vllm_importance_sampling_clip_min, trainer.vllm_importance_sampling_clip_max
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    gap, by_token = logp - sampler_logp, mode.startswith("token")
    known = mask.bool() & ~gap.isnan()
    log_ratio = gap.where(known, 0).nan_to_num()
    raw = (log_ratio if by_token else log_ratio.sum(1, keepdim=True)).exp()
    outside = (raw < low) | (raw > high)
    weights = raw.clamp(low, high) if mode.endswith("truncate") else raw.masked_fill(outside, 0)

    counted = mask.bool() if by_token else mask.any(1)
    return weights, {
        "sampling/sampling_logp_difference": gap[known].abs(),
        "sampling/importance_sampling_ratio": weights[counted],
        "sampling/raw_importance_sampling_ratio": raw[counted],
        "sampling/modified": outside[counted],
    }
