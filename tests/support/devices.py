"""The GPU that the tests use. With TEPO_TEST_DEVICE=sim, that is the simulated one."""

import contextlib
import os
import warnings

import torch
from torch.utils import _pytree

from . import simulated_gpu

IS_SIMULATED = os.environ.get("TEPO_TEST_DEVICE") == simulated_gpu.NAME
GPU = simulated_gpu.NAME if IS_SIMULATED else "cuda" if torch.cuda.is_available() else None


def device_of(model):
    return next(model.parameters()).device


def beside(model, values):
    """Moves the tensors among nested values to the model's device."""
    return _pytree.tree_map_only(torch.Tensor, lambda tensor: tensor.to(device_of(model)), values)


@contextlib.contextmanager
def _noting_cudas_waits():
    waits = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield waits
        finally:
            torch.cuda.set_sync_debug_mode("default")
    waits += [f"{each.filename}:{each.lineno}" for each in caught if "called a synchronizing" in str(each.message)]


def waits_of(run):
    """Returns a line for each time that the host waits for the GPU in `run`, once the trials are behind it."""
    run()
    with simulated_gpu.noting_waits() if IS_SIMULATED else _noting_cudas_waits() as waits:
        run()
    return waits
