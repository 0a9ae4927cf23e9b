"""The head's matrix products, by torch, with gradients summed in fp32."""

import functools

import torch
from torch import Tensor

from .. import backends
from .._compat import torch_internals
from .._op.primitives import stats_dtype

TILE_COLUMNS = 2048


@functools.cache
def _cpu_multiplies_bf16() -> bool:
    if torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        return torch_internals.cpu_has_bf16_instructions()
    return False


@functools.cache
def _multiplies_into_fp32(device: torch.device, dtype: torch.dtype) -> bool:
    """torch refuses `out_dtype` on a CPU, for bf16 below sm_80, and in some ROCm builds."""
    x, total = torch.zeros(8, 8, device=device, dtype=dtype), torch.zeros(8, 8, device=device, dtype=torch.float32)
    try:
        torch.addmm(total, x, x, out_dtype=total.dtype, out=total)
    except RuntimeError:
        return False
    return device.type != "cpu"


def _sums_directly(x: Tensor) -> bool:
    return x.itemsize > 2 or _multiplies_into_fp32(x.device, x.dtype)


def _tiles(logits: Tensor, weight: Tensor) -> list[slice]:
    """Tiles keep scratch space small: for a product that cannot go straight into an fp32 sum, or for a rounded copy."""
    if _sums_directly(weight) and logits.dtype == weight.dtype:
        return [slice(None)]
    columns = TILE_COLUMNS * (8 if _sums_directly(weight) else 1)
    return [slice(start, start + columns) for start in range(0, logits.shape[1], columns)]


def _operand(x: Tensor) -> Tensor:
    """Widening is exact. It gives fp16 the range for its sums, and is several times faster than emulated bf16."""
    if _sums_directly(x) or (x.dtype == torch.bfloat16 and (not x.is_cpu or _cpu_multiplies_bf16())):
        return x
    return x.float()


def _add_product(total: Tensor, a: Tensor, b: Tensor, alpha: float, beta: int = 1) -> None:
    if a.dtype == total.dtype:
        torch.addmm(total, a, b, alpha=alpha, beta=beta, out=total)
    elif a.itemsize == 2 and _sums_directly(a):
        torch.addmm(total, a, b, out_dtype=total.dtype, alpha=alpha, beta=beta, out=total)
    elif beta:
        total.add_(a @ b, alpha=alpha)
    else:
        total.copy_((a @ b).to(torch.float32).mul_(alpha))


def write_logits(hidden: Tensor, weight: Tensor, bias: Tensor | None, logits: Tensor) -> None:
    """fp32 logits from 16-bit operands are never rounded to 16 bits."""
    if logits.dtype != weight.dtype and _sums_directly(weight):
        _add_product(logits if bias is None else logits.copy_(bias), hidden, weight.T, 1.0, beta=int(bias is not None))
        return
    hidden = _operand(hidden.to(logits.dtype))
    for tile in _tiles(logits, weight):
        out, rows = logits[:, tile] if hidden.dtype == logits.dtype else None, weight[tile].to(hidden.dtype)
        if bias is None:
            product = torch.mm(hidden, rows.T, out=out)
        else:
            product = torch.addmm(bias[tile].to(hidden.dtype), hidden, rows.T, out=out)
        if out is None:
            logits[:, tile] = product


class Gradients:
    """Those of the hidden states, the weight and the bias, where wanted, summed over windows of logits.

    If one window is all, the weight's needs no sum: it is written in the weight's own dtype.
    """

    def __init__(
        self, hidden: Tensor, weight: Tensor, wanted: tuple[bool, ...], dtype: torch.dtype, once: bool
    ) -> None:
        self.hidden, self.weight, self.written = hidden.to(dtype), weight.to(dtype), False
        wide, backend = stats_dtype(dtype), backends.select(None, weight.device, dtype)
        own = dtype if once and weight.dtype == dtype else wide
        self.dhidden = hidden.new_zeros(hidden.shape, dtype=wide) if wanted[0] else None
        self.dweight = backend.prepare(weight.new_empty(weight.shape, dtype=own)) if wanted[1] else None
        self.dbias = weight.new_zeros(len(weight), dtype=wide) if wanted[2] else None

    def add(self, dlogits: Tensor, index: Tensor, alpha: float) -> None:
        """Adds alpha times the gradients that follow from these rows. No row comes twice."""
        hidden = _operand(self.hidden[index])
        dhidden = None if self.dhidden is None else self.dhidden.new_zeros(hidden.shape)
        for tile in _tiles(dlogits, self.weight):
            part = dlogits[:, tile].to(hidden.dtype)
            if dhidden is not None:
                _add_product(dhidden, part, _operand(self.weight[tile]), alpha)
            if self.dweight is not None:
                _add_product(self.dweight[tile], part.T, hidden, alpha, beta=int(self.written))
            if self.dbias is not None:
                self.dbias[tile].add_(part.sum(0, dtype=self.dbias.dtype), alpha=alpha)
        if self.dhidden is not None and dhidden is not None:
            self.dhidden.index_copy_(0, index, dhidden)
        self.written = True

    def result(self) -> list[Tensor | None]:
        if self.dweight is not None and not self.written:
            self.dweight.zero_()
        return [self.dhidden, self.dweight, self.dbias]
