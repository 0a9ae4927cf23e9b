"""Builds the native libraries. They are plain C libraries, loaded with ctypes: neither links torch or Python."""

import itertools
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

ISA_FLAGS = {"portable": []}
if platform.machine() == "x86_64":
    ISA_FLAGS["avx2"] = ["-mavx2", "-mfma", "-mf16c"]
    ISA_FLAGS["avx512"] = [*ISA_FLAGS["avx2"], "-mavx512f", "-mavx512dq"]

CUDA_ARCHS = os.environ.get("TEPO_CUDA_ARCHS", "80 90 100").split()


def build_cpu(target: Path, scratch: Path) -> None:
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    compiler += ["-std=c++17", "-O3", "-fPIC", "-pthread", "-fvisibility=hidden", "-ffp-contract=fast"]
    compiler += shlex.split(os.environ.get("CXXFLAGS", ""))
    objects = []
    commands = []
    for (isa, flags), name in itertools.product(ISA_FLAGS.items(), ("kernels", "divergence", "support")):
        objects.append(output := str(scratch / f"{name}-{isa}.o"))
        commands.append([*compiler, *flags, f"-DTEPO_ISA={isa}", "-c", f"csrc/cpu/{name}.cpp", "-o", output])
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        list(pool.map(subprocess.check_call, commands))
    subprocess.run([*compiler, "-shared", "csrc/cpu/library.cpp", *objects, "-o", target], check=True)


def build_cuda(target: Path) -> None:
    nvcc = shutil.which("nvcc") or shutil.which("nvcc", path=f"{os.environ.get('CUDA_HOME', '/usr/local/cuda')}/bin")
    if nvcc is None:
        raise SystemExit("TEPO_BUILD_CUDA=1 needs nvcc: put it on PATH or set CUDA_HOME.")
    codes = [f"-gencode=arch=compute_{arch},code=sm_{arch}" for arch in CUDA_ARCHS]
    codes.append(f"-gencode=arch=compute_{CUDA_ARCHS[-1]},code=compute_{CUDA_ARCHS[-1]}")  # PTX, for later GPUs
    flags = ["--options-file=csrc/cuda/nvcc.flags", "--threads=0", "-shared", "-Xcompiler=-fPIC,-fvisibility=hidden"]
    subprocess.run([nvcc, *flags, *codes, "csrc/cuda/library.cu", "-o", target], check=True)


class BuildLibraries(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"

    def run(self) -> None:
        scratch = Path(self.build_temp)
        scratch.mkdir(parents=True, exist_ok=True)
        for extension in self.extensions:
            target = Path(self.get_ext_fullpath(extension.name))
            target.parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)
            if target.stem == "libtepo_cuda":
                build_cuda(target)
                continue
            try:
                build_cpu(target, scratch)
            except (OSError, subprocess.CalledProcessError) as error:
                self.warn(f"the CPU kernel was not built, so the slower torch back end will stand in: {error}")


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", sysconfig.get_platform().replace("-", "_").replace(".", "_")


libraries = ["libtepo_cpu", "libtepo_cuda"] if os.environ.get("TEPO_BUILD_CUDA") == "1" else ["libtepo_cpu"]
setup(
    ext_modules=[Extension(f"tepo_kernels.backends.{name}", sources=[], optional=True) for name in libraries],
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
)
