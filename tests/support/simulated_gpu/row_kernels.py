"""On the simulated device, the CPU's row kernels stand in for Triton's. Like those, they refuse tensors of the host."""

import functools

import torch
from torch.utils import _pytree

from tepo_kernels import backends
from tepo_kernels.backends.base import Backend

from .operators import on_the_host

_PRIMITIVES = [*sorted(Backend.__abstractmethods__ - {"runs_on"}), "one_pass"]


def _argument(tensor):
    if tensor.is_cpu:
        raise ValueError("Pointer argument cannot be accessed from Triton (cpu tensor?)")
    return on_the_host(tensor)


def _launch(kernel, *args, **kwargs):
    args, kwargs = _pytree.tree_map_only(torch.Tensor, _argument, (args, kwargs))
    kernel(*args, **kwargs)


def register(device_type):
    """Makes "triton" the device's default, and gives that name to the stand-in."""
    host = backends.load("torch" if backends.why_not("cpu", torch.device("cpu"), torch.float32) else "cpu")
    methods = {name: staticmethod(functools.partial(_launch, getattr(host, name))) for name in _PRIMITIVES}
    methods["runs_on"] = lambda self, device: device.type == device_type
    stand_in = type("SimulatedTriton", (Backend,), methods)()

    load = backends.load
    backends.load = functools.cache(lambda name: stand_in if name == "triton" else load(name))
    backends._DEFAULTS[device_type] = "triton"
