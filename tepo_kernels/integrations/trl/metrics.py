"""What TRL logs of the loss, pooled over an optimiser step, so that it does not depend on the micro-batches."""

import collections
from collections.abc import Callable

import torch
from torch import Tensor

from ... import TepoStats

# Each logged name is one statistic of one pool of values.
_LOGGED = {
    "entropy": ("entropy", "mean"),
    **{f"clip_ratio/{side}_mean": (side, "mean") for side in ("low", "high", "region")},
    "clip_ratio/low_min": ("low by row", "min"),
    "clip_ratio/high_max": ("high by row", "max"),
    **{
        f"sampling/{name}/{kind}": (f"sampling/{name}", kind)
        for name in ("sampling_logp_difference", "importance_sampling_ratio", "raw_importance_sampling_ratio")
        for kind in ("min", "mean", "max")[name.endswith("difference") :]
    },
    "sampling/frac_modified_importance_sampling_ratio": ("sampling/modified", "mean"),
}


def clipping(stats: TepoStats, adv: Tensor, mask: Tensor, eps: float, eps_high: float) -> dict[str, Tensor]:
    """TRL counts sequences, or tokens where each has its own advantage."""
    ratio, found = stats.ratio[:, None], {}
    low, high = (ratio < 1 - eps) & (adv < 0), (ratio > 1 + eps_high) & (adv > 0)
    counted = torch.ones_like(low) if adv.shape[1] == 1 else mask.bool()
    for side, clipped in {"low": low, "high": high, "region": low | high}.items():
        found[side] = clipped[counted]
        found[f"{side} by row"] = ((clipped & counted).sum(1) / counted.sum(1))[counted.any(1)]
    return found


class Pools:
    def __init__(self) -> None:
        self.values: dict[str, list[Tensor]] = collections.defaultdict(list)
        self.tokens_run = self.padded_tokens = 0

    def add(self, values: dict[str, Tensor]) -> None:
        for name, value in values.items():
            self.values[name].append(value.detach().flatten().float())

    def summary(self, gather: Callable[[Tensor], Tensor], device: torch.device) -> dict[str, float]:
        """Over all ranks, in one collective. A statistic of no values is 0, as in TRL."""
        mine = [torch.tensor([self.padded_tokens, self.tokens_run, 0.0, 0.0], device=device)]
        for values in map(torch.cat, self.values.values()):
            bounded = values if len(values) else values.new_tensor([torch.nan])
            mine.append(torch.stack([values.new_tensor(len(values)), values.sum(), *bounded.aminmax()]))
        tokens, *pools = gather(torch.stack(mine)[None]).cpu().unbind(1)  # each is [ranks,4]

        found = {"tokens_run_fraction": float(tokens[:, 1].sum() / tokens[:, 0].sum())} if tokens[:, 1].any() else {}
        for name, pool in zip(self.values, pools, strict=True):
            count, total, lowest, highest = (pool[pool[:, 0] > 0] if pool[:, 0].any() else torch.eye(1, 4)).T
            statistics = {"mean": total.sum() / count.sum(), "min": lowest.min(), "max": highest.max()}
            found |= {key: float(statistics[kind]) for key, (source, kind) in _LOGGED.items() if source == name}
        return found
