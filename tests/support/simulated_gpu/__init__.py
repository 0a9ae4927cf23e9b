"""A second device, named "sim", whose tensors live in host memory. It shows the faults that a CPU hides.

Like CUDA, it refuses tensors of two devices in one call, has pinned memory, generators and autocast of its own, and
runs backward on another thread. It notes each time that CUDA would make the host wait. It does not model time.

`install` changes the whole process, and must come before the first backward pass.
"""

import contextlib
import types
from pathlib import Path

import torch
from torch.utils import cpp_extension

from . import autocast, operators, row_kernels
from .waits import noting_waits

__all__ = ["install", "noting_waits"]

NAME = "sim"
TOTAL_MEMORY = 80 << 30


def _device_module():
    """Returns what `torch.cuda` is to CUDA."""
    generator = operators.default_generator
    functions = {
        "is_available": lambda: True,
        "is_initialized": lambda: True,
        "_is_in_bad_fork": lambda: False,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "synchronize": lambda device=None: None,
        "device": lambda device: contextlib.nullcontext(),
        "get_device_properties": lambda device: types.SimpleNamespace(total_memory=TOTAL_MEMORY),
        "get_amp_supported_dtype": lambda: [torch.bfloat16, torch.float16],
        "manual_seed_all": generator.manual_seed,
        "get_rng_state": lambda device=None: generator.get_state(),
        "set_rng_state": lambda state, device=None: generator.set_state(state),
    }
    module = types.ModuleType(f"torch.{NAME}")
    vars(module).update(functions, _initialized=True)
    return module


def install():
    source = Path(__file__).with_name("device.cpp")
    cpp_extension.load(f"tepo_simulated_gpu_{torch.__version__.split('.')[1]}", [str(source)], is_python_module=False)
    torch.utils.rename_privateuse1_backend(NAME)
    torch._register_device_module(NAME, _device_module())
    operators.register()
    autocast.register()
    row_kernels.register(NAME)
