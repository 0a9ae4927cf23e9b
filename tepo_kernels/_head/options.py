"""This module checks the arguments of the fused head, and turns them into the record that the rest of it reads."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._op import shapes
from .._op.primitives import stats_dtype
from .._op.shapes import shape
from .._op.support.forms import Restriction

DEFAULT_MAX_LOGITS_BYTES = 5 << 29  # 2.5 GiB: one sequence of 8,192 tokens by 152,064 bf16 logits fits

# A larger window does not make the products faster. It has this many rows, or this many bytes if that is more.
_EFFICIENT_ROWS_ON_A_CPU = 1024
_EFFICIENT_ROWS_ON_A_GPU = 4096
_EFFICIENT_BYTES = 64 << 20


class Options(NamedTuple):
    """Says how a window turns hidden states into logits, and logits into log-probs."""

    dtype: torch.dtype  # of the products' operands
    logits_dtype: torch.dtype  # the same, or fp32
    max_rows: int  # how many rows of logits fit the budget
    efficient_rows: int  # how many rows the products need to run at full speed
    rows_of_a_sum: int  # how many rows take as much memory as summing the weight's gradient over windows does
    temperature: float
    softcap: float  # 0 for none
    with_entropy: bool
    backend: str | None
    restriction: Restriction | None = None  # a support that is too large to gather

    def window_rows(self, tokens: int) -> int:
        """Returns the size of the window for this many tokens, if no sequence needs to be held whole."""
        one_window_is_smaller = tokens <= min(self.efficient_rows + self.rows_of_a_sum, self.max_rows)
        return tokens if one_window_is_smaller else min(self.efficient_rows, self.max_rows)

    def restricted(self, restriction: Restriction) -> "Options":
        """Returns the options for dense logits in which `restriction` masks everything outside the support.

        The restriction applies the softcap itself. It then keeps the capped logits and their slopes, both in fp32.
        """
        if not self.softcap:
            return self._replace(restriction=restriction)
        wide = stats_dtype(self.dtype)
        max_rows = self.max_rows * self.logits_dtype.itemsize // (2 * wide.itemsize)
        return self._replace(restriction=restriction, softcap=0.0, logits_dtype=wide, max_rows=max(max_rows, 1))


def _check_head(hidden: Tensor, weight: Tensor, bias: Tensor | None) -> None:
    shapes.check_floats("weight", weight, hidden.device)
    if weight.dim() != 2 or weight.shape[1] != hidden.shape[-1] or not len(weight):
        raise ValueError(f"weight is {shape(weight)} but hidden is {shape(hidden)}; pass it as [V,H], as in nn.Linear.")
    if bias is not None:
        shapes.check_floats("bias", bias, hidden.device)
        if bias.shape != weight.shape[:1]:
            raise ValueError(f"bias is {shape(bias)} but weight is {shape(weight)}; pass it as [V].")


def _dtype_of_the_product(hidden: Tensor, weight: Tensor, bias: Tensor | None) -> torch.dtype:
    """Returns the dtype in which `F.linear` would multiply these."""
    operands = {"hidden": hidden, "weight": weight, "bias": bias}
    dtypes = {name: operand.dtype for name, operand in operands.items() if operand is not None}
    if torch.is_autocast_enabled(hidden.device.type) and torch.float64 not in dtypes.values():
        return torch.get_autocast_dtype(hidden.device.type)
    if len(set(dtypes.values())) > 1:
        found = ", ".join(f"{name} is {dtype}" for name, dtype in dtypes.items())
        raise TypeError(f"{found}; give them one dtype, or call this under torch.autocast.")
    return hidden.dtype


def checked_options(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    *,
    max_logits_bytes: int,
    logit_scale: float,
    temperature: float,
    softcap: float | None,
    with_entropy: bool,
    backend: str | None,
    fp32_logits: bool,
) -> Options:
    """Raises an error that names the first bad argument, or returns the options."""
    _check_head(hidden, weight, bias)
    dtype = _dtype_of_the_product(hidden, weight, bias)
    logits_dtype = stats_dtype(dtype) if fp32_logits else dtype
    temperature, softcap = shapes.softmax_options(temperature, softcap, backend)
    scale = shapes.number("logit_scale", logit_scale)

    row_bytes = len(weight) * logits_dtype.itemsize
    if shapes.number("max_logits_bytes", max_logits_bytes) < row_bytes:
        raise ValueError(f"max_logits_bytes is {max_logits_bytes}, but one row of logits takes {row_bytes}; raise it.")

    efficient_rows = _EFFICIENT_ROWS_ON_A_CPU if hidden.is_cpu else _EFFICIENT_ROWS_ON_A_GPU
    max_rows = int(max_logits_bytes // row_bytes)

    needs_an_fp32_sum = torch.is_grad_enabled() and weight.requires_grad and weight.itemsize < 4

    # The kernels never see the scale s, since c tanh(s x / c) / T = (c/s) tanh(x / (c/s)) / (T/s).
    return Options(
        dtype=dtype,
        logits_dtype=logits_dtype,
        max_rows=max_rows,
        efficient_rows=max(efficient_rows, _EFFICIENT_BYTES // row_bytes),
        rows_of_a_sum=4 * weight.numel() // row_bytes if needs_an_fp32_sum else 0,
        temperature=temperature / scale,
        softcap=softcap / scale,
        with_entropy=bool(with_entropy),
        backend=backend,
    )
