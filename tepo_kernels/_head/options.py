"""This module decides how large the head's window of logits is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._op import shapes
from .._op.primitives import stats_dtype
from .._op.transfers import upload

DEFAULT_MAX_LOGITS_BYTES = 5 << 29  # 2.5 GiB: one sequence of 8,192 tokens by 152,064 bf16 logits fits

# A larger window does not make the products faster. It has this many rows, or this many bytes if that is more.
EFFICIENT_ROWS_ON_A_CPU = 1024  # for all the heads together, since new pages are slow there
EFFICIENT_ROWS_ON_A_GPU = 4096
_EFFICIENT_BYTES = 64 << 20


class WindowOptions(NamedTuple):
    logits_dtype: torch.dtype
    max_rows: int  # how many rows of logits fit the budget
    efficient_rows: int  # how many rows the products need to run at full speed
    rows_of_a_sum: int  # how many rows take as much memory as summing the weight's gradient over windows does

    def rows_for(self, tokens: int) -> int:
        """Returns the size of the window for this many tokens, if no sequence needs to be held whole."""
        one_window_is_smaller = tokens <= min(self.efficient_rows + self.rows_of_a_sum, self.max_rows)
        return tokens if one_window_is_smaller else min(self.efficient_rows, self.max_rows)

    def agreed_in(self, group: Any, device: torch.device) -> "WindowOptions":
        """Returns options that cut the tokens alike on all the ranks of a group, even if their shards are uneven."""
        sizes = upload([self.max_rows, self.efficient_rows, self.rows_of_a_sum], device)
        dist.all_reduce(sizes, dist.ReduceOp.MIN, group)
        return WindowOptions(self.logits_dtype, *sizes.tolist())

    def with_room_for_slopes(self) -> "WindowOptions":
        """Returns the options for a window that holds capped logits and the softcap's slopes, both in fp32."""
        wide = stats_dtype(self.logits_dtype)
        max_rows = self.max_rows * self.logits_dtype.itemsize // (2 * wide.itemsize)
        return self._replace(logits_dtype=wide, max_rows=max(max_rows, 1))


def checked_window(weights: Sequence[Tensor], logits_dtype: torch.dtype, max_logits_bytes: int) -> WindowOptions:
    """A row of the window has the logits of each of these weights. Only the first may get a gradient."""
    row_bytes = sum(map(len, weights)) * logits_dtype.itemsize
    if shapes.number("max_logits_bytes", max_logits_bytes) < row_bytes:
        raise ValueError(f"max_logits_bytes is {max_logits_bytes}, but one row of logits takes {row_bytes}; raise it.")

    trained = weights[0]
    efficient_rows = EFFICIENT_ROWS_ON_A_CPU // len(weights) if trained.is_cpu else EFFICIENT_ROWS_ON_A_GPU
    needs_an_fp32_sum = torch.is_grad_enabled() and trained.requires_grad and trained.itemsize < 4
    return WindowOptions(
        logits_dtype=logits_dtype,
        max_rows=int(max_logits_bytes // row_bytes),
        efficient_rows=max(efficient_rows, _EFFICIENT_BYTES // row_bytes),
        rows_of_a_sum=4 * trained.numel() // row_bytes if needs_an_fp32_sum else 0,
    )
