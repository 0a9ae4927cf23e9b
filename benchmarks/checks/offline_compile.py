"""Compiles GPU kernels with no GPU: Triton's through its own launch path, and CUDA's with nvcc."""

import contextlib
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import triton
from triton.backends.compiler import GPUTarget

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_100": GPUTarget("cuda", 100, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


class Launched(NamedTuple):
    compiled: Any  # a Triton CompiledKernel; the same object for every launch that needs no recompile
    grid: tuple[int, ...]
    arguments: dict[str, Any]


class _AbsentGpu:
    """As much of a Triton driver as compiling needs."""

    def __init__(self, target: str) -> None:
        self.target = target

    def get_current_device(self) -> str:
        return self.target

    def get_current_stream(self, device: str) -> None:
        return None

    def get_current_target(self) -> GPUTarget:
        return TARGETS[self.target]


@contextlib.contextmanager
def triton_launches(target: str, then: Callable[[Launched], None] = lambda _: None) -> Iterator[list[Launched]]:
    """Inside, a Triton launch is specialised, cached and compiled for `target` as usual, then given to `then`."""
    launches: list[Launched] = []
    run = triton.JITFunction.run

    def compile_only(kernel: Any, *args: Any, grid: Any, warmup: bool, **kwargs: Any) -> None:
        launches.append(Launched(run(kernel, *args, grid=grid, warmup=True, **kwargs), grid, kwargs))
        then(launches[-1])

    with (
        mock.patch.object(triton.runtime.driver, "_active", _AbsentGpu(target)),
        mock.patch.object(triton.JITFunction, "run", compile_only),
    ):
        yield launches


def cuda_cubin(target: str) -> bytes:
    source = Path(__file__).parents[2] / "csrc/cuda/library.cu"
    with tempfile.TemporaryDirectory() as scratch:
        cubin = Path(scratch, "library.cubin")
        flags = [f"--options-file={source.with_name('nvcc.flags')}", f"-arch={target}", "-cubin"]
        subprocess.run(["nvcc", *flags, source, "-o", cubin], check=True)
        return cubin.read_bytes()
