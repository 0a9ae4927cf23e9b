"""This module compares our log-probs with those of another forward pass, within the model's own rounding."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..model.prepared import PreparedModel
from . import sandbox
from .rounding import RoundingNoise

# A false alarm stops a run, so these margins are wide. They allow for another head's rounding of its logits too.
_NOISE_MARGIN = 4
_ROUNDINGS_OF_THE_HEAD = 8
_FLOOR = 5e-3


def _mean_gap(found: Tensor, expected: Tensor) -> float:
    """A mean notices a fault in a few rows, and forgives the few tokens that rounding sends to another expert."""
    is_alike = (found == expected) | (found.isnan() & expected.isnan())
    gaps = (found.float() - expected.float()).abs().nan_to_num(torch.inf).where(~is_alike, 0)
    return float(gaps.sum()) / max(gaps.numel(), 1)


def gap_beyond_rounding(
    model: PreparedModel, ours: Callable[[], Tensor], theirs: Callable[[], Tensor], device: torch.device
) -> float | None:
    """Returns the mean gap between the log-probs of the two functions, or None if rounding explains it.

    Both run without dropout, and leave no trace in the model or in the random state.
    """
    outer = model.lm.outer
    noise = RoundingNoise(model.lm)

    def without_a_trace(function: Callable[[], Tensor]) -> Tensor:
        with sandbox.buffers_restored(model.lm.inner):
            return function()

    with model.lock, sandbox.sandbox(outer, device), sandbox.evaluation_mode(outer):
        found = without_a_trace(ours)
        gap = _mean_gap(found, without_a_trace(theirs))
        with noise.added():
            gap_from_rounding = _mean_gap(without_a_trace(ours), found)
    limit = _NOISE_MARGIN * gap_from_rounding + _ROUNDINGS_OF_THE_HEAD * noise.epsilon + _FLOOR
    return gap if gap > limit else None
