"""These are the head's matrix products. torch computes them, and their gradients are summed in fp32."""

import functools
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .. import backends
from .._compat import torch_internals
from .._op.primitives import stats_dtype
from .._op.sharded.vocabulary import Shard

TILE_COLUMNS = 2048
_ELEMENTS_CONVERTED_AT_ONCE = 1 << 18


class Operands(NamedTuple):
    """Holds the arguments of `F.linear`."""

    hidden: Tensor
    weight: Tensor
    bias: Tensor | None
    dtype: torch.dtype  # in which `F.linear` would multiply them

    def converted(self) -> "Operands":
        bias = None if self.bias is None else self.bias.to(self.dtype)
        return Operands(self.hidden.to(self.dtype), self.weight.to(self.dtype), bias, self.dtype)

    def of_rows(self, rows: Tensor) -> "Operands":
        """Keeps these rows of the flattened hidden states."""
        return self._replace(hidden=self.hidden.flatten(0, -2).index_select(0, rows))


class LogitsGradient(NamedTuple):
    """Holds the gradient of some tokens' logits. The true gradient is `factor` times `values`."""

    values: Tensor  # [rows,V]
    tokens: Tensor  # [rows]: the token that each row belongs to
    factor: float


class Wanted(NamedTuple):
    """Says which inputs of the head need a gradient."""

    hidden: bool
    weight: bool
    bias: bool


@functools.cache
def _cpu_multiplies_bf16() -> bool:
    is_x86 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return is_x86 and torch_internals.cpu_has_bf16_instructions()


@functools.cache
def _multiplies_into_fp32(device: torch.device, dtype: torch.dtype) -> bool:
    """Tries `out_dtype`, which torch refuses on a CPU, for bf16 below sm_80, and in some ROCm builds."""
    operand = torch.zeros(8, 8, device=device, dtype=dtype)
    total = torch.zeros(8, 8, device=device, dtype=torch.float32)
    try:
        torch.addmm(total, operand, operand, out_dtype=total.dtype, out=total)
    except RuntimeError:
        return False
    return device.type != "cpu"


def _sums_without_rounding(operand: Tensor) -> bool:
    """Says whether a product of such operands can be added to a sum without first being rounded to 16 bits."""
    return operand.itemsize > 2 or _multiplies_into_fp32(operand.device, operand.dtype)


def _tiles(logits: Tensor, weight: Tensor) -> list[slice]:
    """Cuts the vocabulary into tiles if a product needs scratch space, which then stays small."""
    is_direct = _sums_without_rounding(weight)
    if is_direct and logits.dtype == weight.dtype:
        return [slice(None)]
    columns = 8 * TILE_COLUMNS if is_direct else TILE_COLUMNS
    return [slice(start, start + columns) for start in range(0, logits.shape[1], columns)]


def _widened_if_better(operand: Tensor) -> Tensor:
    """Widening is exact. It gives fp16 the range for its sums, and is several times faster than emulated bf16."""
    if _sums_without_rounding(operand):
        return operand
    if operand.dtype == torch.bfloat16 and (not operand.is_cpu or _cpu_multiplies_bf16()):
        return operand
    return operand.float()


def in_small_pieces(values: Tensor) -> tuple[Tensor, ...]:
    """Splits a tensor by rows on a CPU, which converts between dtypes through a temporary that should stay in cache."""
    if not values.is_cpu or not values.numel():
        return (values,)
    return values.split(max(_ELEMENTS_CONVERTED_AT_ONCE * len(values) // values.numel(), 1))


def _add_product(total: Tensor, a: Tensor, b: Tensor, factor: float, overwrite: bool = False) -> None:
    """Adds `factor * a @ b` to `total`, or overwrites `total` with it."""
    beta = 0 if overwrite else 1
    if a.dtype == total.dtype:
        torch.addmm(total, a, b, alpha=factor, beta=beta, out=total)
    elif a.itemsize == 2 and _sums_without_rounding(a):
        torch.addmm(total, a, b, out_dtype=total.dtype, alpha=factor, beta=beta, out=total)
    else:
        for part, addend in zip(in_small_pieces(total), in_small_pieces(a @ b), strict=True):
            if overwrite:
                part.copy_(addend.to(torch.float32).mul_(factor))
            else:
                part.add_(addend, alpha=factor)


def write_logits(hidden: Tensor, weight: Tensor, bias: Tensor | None, logits: Tensor) -> None:
    """Writes `F.linear(hidden, weight, bias)` to `logits`. If those are fp32, they are never rounded to 16 bits."""
    if logits.dtype != weight.dtype and _sums_without_rounding(weight):
        if bias is not None:
            logits.copy_(bias)
        _add_product(logits, hidden, weight.T, 1.0, overwrite=bias is None)
        return

    hidden = _widened_if_better(hidden.to(logits.dtype))
    writes_in_place = hidden.dtype == logits.dtype
    for tile in _tiles(logits, weight):
        out = logits[:, tile] if writes_in_place else None
        weight_rows = weight[tile].to(hidden.dtype)
        if bias is None:
            product = torch.mm(hidden, weight_rows.T, out=out)
        else:
            product = torch.addmm(bias[tile].to(hidden.dtype), hidden, weight_rows.T, out=out)
        if not writes_in_place:
            logits[:, tile] = product


class Gradients:
    """Sums the gradients of the hidden states, the weight and the bias over windows of logits.

    With `single_window` there is nothing to sum, so the weight's gradient is written in the weight's own dtype.
    """

    def __init__(self, hidden: Tensor, weight: Tensor, wanted: Wanted, dtype: torch.dtype, single_window: bool) -> None:
        self.hidden = hidden.to(dtype)
        self.weight = weight.to(dtype)
        self.dhidden: Tensor | None = None
        self.dweight: Tensor | None = None
        self.dbias: Tensor | None = None
        self.dweight_is_written = False

        wide = stats_dtype(dtype)
        if wanted.hidden:
            self.dhidden = hidden.new_zeros(hidden.shape, dtype=wide)
        if wanted.weight:
            dweight_dtype = dtype if single_window and weight.dtype == dtype else wide
            backend = backends.select(None, weight.device, dtype)
            self.dweight = backend.prepare(weight.new_empty(weight.shape, dtype=dweight_dtype))
        if wanted.bias:
            self.dbias = weight.new_zeros(len(weight), dtype=wide)

    def add(self, gradient: LogitsGradient) -> None:
        """Adds what follows from one window. No token may come twice."""
        dlogits, tokens, factor = gradient
        hidden = _widened_if_better(self.hidden[tokens])
        dhidden = None if self.dhidden is None else self.dhidden.new_zeros(hidden.shape)

        for tile in _tiles(dlogits, self.weight):
            part = dlogits[:, tile].to(hidden.dtype)
            if dhidden is not None:
                _add_product(dhidden, part, _widened_if_better(self.weight[tile]), factor)
            if self.dweight is not None:
                _add_product(self.dweight[tile], part.T, hidden, factor, overwrite=not self.dweight_is_written)
            if self.dbias is not None:
                self.dbias[tile].add_(part.sum(0, dtype=self.dbias.dtype), alpha=factor)

        if self.dhidden is not None and dhidden is not None:
            self.dhidden.index_copy_(0, tokens, dhidden)
        self.dweight_is_written = True

    def result(self, shard: Shard | None = None) -> list[Tensor | None]:
        """Returns the gradients of the hidden states, the weight and the bias, with None where one is not wanted."""
        if self.dweight is not None and not self.dweight_is_written:
            self.dweight.zero_()
        if self.dhidden is not None and shard is not None:
            dist.all_reduce(self.dhidden, group=shard.group)  # It is still in fp32.
        return [self.dhidden, self.dweight, self.dbias]
