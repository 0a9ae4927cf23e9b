"""Every way that this machine can run the kernels."""

from importlib.util import find_spec
from typing import NamedTuple

import pytest
import torch

from tepo_kernels import backends

from .devices import GPU

# A checkout that was never installed has no native library.
HAS_THE_CPU_KERNEL = not backends.why_not("cpu", torch.device("cpu"), torch.float32)
needs_the_cpu_kernel = pytest.mark.skipif(not HAS_THE_CPU_KERNEL, reason="needs the native CPU kernel")


class Target(NamedTuple):
    backend: str
    device: str = "cpu"
    isa: str = ""

    def __str__(self):
        return f"{self.backend}-{self.isa or ('simulated' if self.simulated else self.device)}"

    @property
    def simulated(self):
        """GPU code on a CPU: interpreted Triton, its PTX, or the CUDA source behind cuda_on_cpu.h. Rows are slow."""
        return self.backend in ("triton", "cuda") and self.device == "cpu"

    @property
    def truncates_bf16(self):
        return self == Target("triton")


PTX, AVX512 = Target("triton", isa="ptx"), Target("cpu", isa="avx512-simulated")


def _found():
    isas = backends.load("cpu").isas if HAS_THE_CPU_KERNEL else ()
    yield from (Target("cpu", isa=isa) for isa in isas)
    if "avx512" not in isas:
        yield AVX512
    yield Target("torch")
    yield Target("cuda")
    if GPU is not None:
        names = ("triton", "cuda", "torch")
        yield from (Target(n, GPU) for n in names if not backends.why_not(n, torch.device(GPU), torch.float32))
    elif find_spec("triton"):
        # Triton either interprets or compiles, for a whole process. `make test-ptx` sets it to compile.
        yield Target("triton") if backends.load("triton").interpreted else PTX


TARGETS = list(_found())
FAST_TARGETS = [target for target in TARGETS if not target.simulated and target != AVX512]
