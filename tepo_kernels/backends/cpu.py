"""The native CPU back end (csrc/cpu)."""

import ctypes
import functools
import os
from ctypes import c_int32, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from .native import NativeBackend, find_library, struct

_launch = functools.cache(struct(openmp=c_void_p, threads=c_int32, isa=c_int32))
_HUGE_PAGE = 2 << 20


def _torch_openmp() -> int | None:
    """The entry to the OpenMP runtime that torch has already loaded: a lookup searches a library's dependencies."""
    if not torch.backends.openmp.is_available():
        return None
    entry = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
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


def create() -> CpuBackend:
    return CpuBackend(find_library("cpu", "install a C++17 compiler (GCC or Clang) and reinstall tepo-kernels"))
