"""Builds the CUDA source and the AVX-512 source for a CPU that can run neither."""

import os
import shlex
import subprocess
from pathlib import Path

from filelock import FileLock

from tepo_kernels.backends.cpu import CpuBackend
from tepo_kernels.backends.native import NativeBackend, struct

HERE = Path(__file__).parent
SOURCES = HERE.parents[1] / "csrc"


def _compile(folder, *arguments):
    compiler = [*shlex.split(os.environ.get("CXX", "c++")), "-std=c++17", "-O1", "-fPIC"]
    subprocess.run([*compiler, *shlex.split(os.environ.get("CXXFLAGS", "")), *arguments], check=True, cwd=folder)


def _build_cuda(library):
    stand_ins = ["-include", HERE / "cuda_on_cpu.h", "-fno-strict-aliasing"]
    _compile(library.parent, *stand_ins, "-shared", "-x", "c++", SOURCES / "cuda/library.cu", "-o", library)


def _build_avx512(library):
    options = ["-pthread", "-Wno-psabi", "-DTEPO_ISA=portable", "-Davx2=portable", "-Davx512=portable"]
    options += ["-Dalways_inline="]  # Inlined in full, vectors that the CPU lacks take over a minute to compile.
    names = ("kernels", "divergence", "support")
    for name in names:
        _compile(library.parent, *options, "-include", HERE / "avx512_on_any_cpu.h", "-c", SOURCES / f"cpu/{name}.cpp")
    objects = [f"{name}.o" for name in names]
    _compile(library.parent, *options, "-shared", SOURCES / "cpu/library.cpp", *objects, "-o", library)


def _built_once(library, build):
    """Workers and ranks share the folder, and the first of them builds the library for all."""
    with FileLock(library.with_suffix(".lock")):
        if not library.exists():
            build(library)
    return library


class CudaOnCpu(NativeBackend):
    def __init__(self, folder):
        super().__init__(_built_once(folder / "libtepo_cuda_on_cpu.so", _build_cuda))

    def runs_on(self, device):
        return device.type == "cpu"

    def launch(self, device):
        return struct()()


def avx512_on_any_cpu(folder):
    """Returns the CPU back end, with its AVX-512 code in the place of every instruction set's."""
    return CpuBackend(_built_once(folder / "libtepo_avx512.so", _build_avx512))
