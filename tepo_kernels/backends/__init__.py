"""Finds the back end for a tensor. Each is loaded on first use."""

import functools
import importlib
import warnings

import torch

from .._notices import FallbackWarning
from .base import Backend

_MODULES = {"cpu": ".cpu", "triton": ".triton", "cuda": ".cuda", "torch": ".pytorch"}
NAMES = tuple(_MODULES)
_DEFAULTS = {"cpu": "cpu", "cuda": "triton"}
_HOMES = {
    "cpu": "CPU tensors",
    "triton": "GPU tensors, or CPU tensors with TRITON_INTERPRET=1 set before its first use",
    "cuda": "tensors on an NVIDIA GPU",
}


@functools.cache
def load(name: str) -> Backend:
    """Raises ImportError, with the reason, where the back end is not installed."""
    backend: Backend = importlib.import_module(_MODULES[name], __name__).create()
    return backend


def why_not(name: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why this back end cannot take such a tensor, or None if it can."""
    try:
        backend = load(name)
    except ImportError as error:
        return str(error)
    if not backend.runs_on(device):
        return f"it needs {_HOMES[name]}, and the input is on {device}"
    if dtype not in backend.dtypes:
        return f"it does not take {dtype}; use backend='torch'"
    return None


def select(name: str | None, device: torch.device, dtype: torch.dtype) -> Backend:
    if name is None:
        return load("torch" if dtype == torch.float64 else _default(device))
    if reason := why_not(name, device, dtype):
        raise RuntimeError(f"backend={name!r} cannot run: {reason}.")
    return load(name)


@functools.cache
def _default(device: torch.device) -> str:
    name = _DEFAULTS.get(device.type, "torch")
    if reason := why_not(name, device, torch.float32):
        warnings.warn(
            f"tepo_kernels is using its slower torch back end, because {reason}.", FallbackWarning, stacklevel=2
        )
        return "torch"
    return name
