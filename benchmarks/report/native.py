"""This module builds the native libraries in the checkout, if the one for the report's device is missing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import torch
from harness import Setup

import tepo_kernels
from tepo_kernels import backends


def build_if_missing(setup: Setup) -> str | None:
    """Returns why it could not be built, if it could not. The CUDA library is built for this GPU alone."""
    name = "cpu" if setup.on_a_cpu else "cuda"
    if not backends.why_not(name, setup.device, torch.float32):
        return None

    variables = {}
    if not setup.on_a_cpu:
        if setup.device.type != "cuda" or torch.version.hip or not shutil.which("nvcc"):
            return "it needs an NVIDIA GPU, and nvcc on PATH"
        major, minor = torch.cuda.get_device_capability(setup.device)
        variables = {"TEPO_BUILD_CUDA": "1", "TEPO_CUDA_ARCHS": f"{major}{minor}"}

    print(f"Building the {name} back end.", flush=True)
    command = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
    checkout = Path(tepo_kernels.__file__).parents[1]
    build = subprocess.run(command, cwd=checkout, env=os.environ | variables, capture_output=True, text=True)
    return f"its build failed: {' '.join(build.stderr.split())[-300:]}" if build.returncode else None
