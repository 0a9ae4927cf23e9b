"""The native CPU back end (csrc/cpu)."""

import ctypes
import functools
import os
from ctypes import byref, c_int32, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from .._compat import torch_internals
from .base import Segments
from .native import DTYPES, NativeBackend, find_library, struct

_launch = functools.cache(struct(openmp=c_void_p, threads=c_int32, isa=c_int32))
_HUGE_PAGE = 2 << 20

# fmt: off
_Gathered = struct(data=c_void_p, stride=c_int64, rows=c_void_p)
_Dots = struct(a=_Gathered, b=_Gathered, out=c_void_p, count=c_int64, width=c_int64, dtype=c_int32)
_RowSums = struct(
    source=_Gathered, coef=c_void_p, begins=c_void_p, counts=c_void_p, rows=c_void_p, out=c_void_p, out_stride=c_int64,
    count=c_int64, width=c_int64, dtype=c_int32, out_dtype=c_int32,
)
# fmt: on


def _gathered(matrix: Tensor, rows: Tensor) -> ctypes.Structure:
    return _Gathered(matrix.data_ptr(), matrix.stride(0), rows.data_ptr())


def _torch_openmp() -> int | None:
    """The entry to the OpenMP runtime that torch has already loaded: a lookup searches a library's dependencies."""
    if not torch.backends.openmp.is_available():
        return None
    entry = getattr(ctypes.CDLL(torch_internals.native_library_path()), "GOMP_parallel", None)
    return entry and ctypes.cast(entry, c_void_p).value


class CpuBackend(NativeBackend):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.isas = ("portable", "avx2", "avx512")[: self.library.tepo_best_isa() + 1]
        self.openmp = _torch_openmp()

    @property
    def isa(self) -> str:
        isa = os.environ.get("TEPO_CPU_ISA") or self.isas[-1]
        if isa not in self.isas:
            raise ValueError(
                f"TEPO_CPU_ISA is {isa!r}, but this CPU runs {', '.join(self.isas)}; pick one or unset it."
            )
        return isa

    def runs_on(self, device: torch.device) -> bool:
        return device.type == "cpu"

    def launch(self, device: torch.device) -> ctypes.Structure:
        return _launch(self.openmp, torch.get_num_threads(), self.isas.index(self.isa))

    def prepare(self, buffer: Tensor) -> Tensor:
        if buffer.nbytes >= _HUGE_PAGE:
            self.library.tepo_advise_huge_pages(c_void_p(buffer.data_ptr()), c_int64(buffer.nbytes))
        return buffer

    def dots(self, a: Tensor, a_rows: Tensor, b: Tensor, b_rows: Tensor, out: Tensor) -> None:
        args = _Dots(_gathered(a, a_rows), _gathered(b, b_rows), out.data_ptr(), len(out), a.shape[1], DTYPES[a.dtype])
        self._call("tepo_dots", out.device, byref(args))

    def sum_rows(self, source: Tensor, index: Tensor, coef: Tensor, segments: Segments, out: Tensor) -> None:
        pointers = (tensor.data_ptr() for tensor in (coef, *segments, out))
        sizes = out.stride(0), len(segments.rows), source.shape[1]
        args = _RowSums(_gathered(source, index), *pointers, *sizes, DTYPES[source.dtype], DTYPES[out.dtype])
        self._call("tepo_sum_rows", out.device, byref(args))


def create() -> CpuBackend:
    return CpuBackend(find_library("cpu", "install a C++17 compiler (GCC or Clang) and reinstall tepo-kernels"))
