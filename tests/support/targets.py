"""Every way that this machine can run the kernels."""

import os
import shlex
import subprocess
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

from tepo_kernels import backends
from tepo_kernels.backends.cpu import CpuBackend
from tepo_kernels.backends.native import NativeBackend, struct

from .devices import GPU

ROOT = Path(__file__).parents[2]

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


class CudaOnCpu(NativeBackend):
    def __init__(self, scratch):
        library = scratch / "libtepo_cuda_on_cpu.so"
        compiler = [os.environ.get("CXX", "c++"), "-std=c++17", "-O1", "-shared", "-fPIC", "-fno-strict-aliasing"]
        source = ["-include", Path(__file__).with_name("cuda_on_cpu.h"), "-x", "c++", ROOT / "csrc/cuda/library.cu"]
        subprocess.run([*compiler, *shlex.split(os.environ.get("CXXFLAGS", "")), *source, "-o", library], check=True)
        super().__init__(library)

    def runs_on(self, device):
        return device.type == "cpu"

    def launch(self, device):
        return struct()()


def avx512_on_any_cpu(scratch):
    """The CPU back end, with its AVX-512 code in the place of every instruction set's."""
    library, sources = scratch / "libtepo_avx512.so", ROOT / "csrc/cpu"
    compiler = [os.environ.get("CXX", "c++"), "-std=c++17", "-O1", "-fPIC", "-pthread", "-Wno-psabi"]
    compiler += [
        *shlex.split(os.environ.get("CXXFLAGS", "")),
        "-DTEPO_ISA=portable",
        "-Davx2=portable",
        "-Davx512=portable",
    ]
    stand_ins = ["-include", Path(__file__).with_name("avx512_on_any_cpu.h"), "-c"]
    kernels = [sources / f"{name}.cpp" for name in ("kernels", "divergence", "support")]
    subprocess.run([*compiler, *stand_ins, *kernels], check=True, cwd=scratch)
    subprocess.run([*compiler, "-shared", sources / "library.cpp", *scratch.glob("*.o"), "-o", library], check=True)
    return CpuBackend(library)
