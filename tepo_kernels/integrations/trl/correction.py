"""TRL's correction for the gap between vLLM's log-probs and the trainer's: its weights, and what it logs of them."""

import math
from typing import Any

import torch
from torch import Tensor

_MODES = ("token_truncate", "token_mask", "sequence_truncate", "sequence_mask")


def weigh(trainer: Any, logp: Tensor, sampler_logp: Tensor, mask: Tensor) -> tuple[Tensor, dict[str, float]]:
    """[B,T] or [B,1] weights for the advantages, and the metrics. A token that vLLM left as NaN has no gap."""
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

    counted, gather, metrics = mask.bool() if by_token else ..., trainer.accelerator.gather, {}
    spreads = {
        "sampling_logp_difference": (gap[known].abs(), ("mean", "max")),
        "importance_sampling_ratio": (weights[counted], ("min", "mean", "max")),
        "raw_importance_sampling_ratio": (raw[counted], ("min", "mean", "max")),
    }
    for name, (values, kinds) in spreads.items():
        for kind in kinds:
            reduce = getattr(torch, kind)
            metrics[f"sampling/{name}/{kind}"] = reduce(
                gather(reduce(values if len(values) else raw.new_zeros(1)))
            ).item()
    changed, total = (gather(flags[counted].sum()).sum().item() for flags in (outside, torch.ones_like(outside)))
    return weights, metrics | {"sampling/frac_modified_importance_sampling_ratio": changed / max(total, 1)}
