"""TRL computes its own loss on our log-probs. These records say what we must know about that loss to save work."""

import enum
from typing import NamedTuple

import torch
from torch import Tensor


class Divisor(enum.Enum):
    """Says what a loss divides the sum of its rows' terms by, apart from constants."""

    STEP = "a count over the whole optimiser step"
    ROWS = "the number of rows in the micro-batch"
    TOKENS = "the number of trained tokens in the micro-batch"

    def of(self, mask: Tensor) -> Tensor:
        """Returns the divisor of a micro-batch, given the [B,T] mask of its trained tokens."""
        if self is Divisor.TOKENS:
            return mask.sum().clamp(min=1).float()
        return mask.new_full((), len(mask) if self is Divisor.ROWS else 1, dtype=torch.float32)


class LossTraits(NamedTuple):
    """Describes a loss of TRL's that we know. Of any other loss, nothing is assumed."""

    divisor: Divisor
    trains_every_row: bool = False  # A KL, entropy or router term gives a gradient to rows without an advantage.
    trains_entropy: bool = False
    logs_every_ratio: bool = False  # A logged metric reads the old log-probs of rows without an advantage.
    ties_rows_together: str | None = None  # the option under which a row's loss depends on its micro-batch
