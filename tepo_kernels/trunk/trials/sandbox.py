"""These contexts let a trial run a model without leaving a trace in it."""

import contextlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import torch_internals, triton_internals
from ..._compat.transformers_internals import ATTENTION_IMPLEMENTATION
from ..model.language_model import LanguageModel
from ..patches import Patch, applied, unpatched

# A larger buffer is a quantised weight or a table, and not a statistic that a forward pass updates.
_LARGEST_COPIED_BUFFER = 1 << 20


@contextlib.contextmanager
def sandbox(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Runs without a graph, without compiling or tuning, and with random numbers that are the same on every rank."""
    accelerators = [] if device.type == "cpu" else [device]
    with (
        torch.no_grad(),
        torch.random.fork_rng(accelerators, device_type=device.type),
        torch.compiler.set_stance("force_eager"),
        triton_internals.forgetting_autotuning(),
        expecting_no_backward(model),
    ):
        torch.default_generator.manual_seed(0)  # LayerDrop draws from this one.
        yield


@contextlib.contextmanager
def _not_training(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Clears the flags of these modules themselves, and not those of their children."""
    training = [module for module in modules if module.training]
    try:
        for module in training:
            module.training = False
        yield
    finally:
        for module in training:
            module.training = True


def evaluation_mode(model: nn.Module) -> AbstractContextManager[None]:
    return _not_training(model.modules())


def expecting_no_backward(model: nn.Module) -> AbstractContextManager[None]:
    """Takes the layers out of training mode that prepare for a backward pass whenever they are in it.

    Those are the layers that checkpoint themselves, and the ones whose `forward` is wrapped, as verl wraps it to
    offload activations. The modules inside them, such as dropout, stay as they are.
    """

    def prepares_for_backward(module: nn.Module) -> bool:
        is_layer_or_head = isinstance(module, nn.Linear) or bool(torch_internals.children_by_name(module))
        is_wrapped_layer = is_layer_or_head and "forward" in vars(module)
        return is_wrapped_layer or bool(vars(module).get("gradient_checkpointing"))

    return _not_training(filter(prepares_for_backward, torch_internals.callable_modules(model)))


def attention_that_isolates_nan(lm: LanguageModel) -> AbstractContextManager[None]:
    """Uses eager attention in the place of any but torch's own.

    FlashAttention 3 and 4 read past the end of a row and multiply what they find by 0, which lets a NaN through.
    """
    patches = []
    if lm.uses_the_attention_interface:  # The layers of other models cannot change their attention.
        for config in lm.attention_configs:
            name = str(unpatched(vars(config), ATTENTION_IMPLEMENTATION))
            if "flash" in name or "flex" in name:
                patches.append(Patch(vars(config), ATTENTION_IMPLEMENTATION, "eager"))
    return applied(patches)


def random_state(device: torch.device) -> list[int]:
    """Returns a value that changes whenever something draws a random number, on the CPU or on this device."""
    states = [torch.get_rng_state()]
    if device.type != "cpu":
        states.append(torch.get_device_module(device).get_rng_state(device))
    return list(torch.cat(states).tolist())


class _SavedBuffers:
    """Holds one module's buffers, and the plain numbers that may belong with them, such as a cached length."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.buffers = dict(torch_internals.own_buffers(module))
        self.copies = {name: buffer.clone() for name, buffer in self.buffers.items() if _can_be_copied(buffer)}
        self.attributes = set(vars(module))
        self.numbers = _numbers_of(module)

    def restore(self) -> None:
        current = torch_internals.own_buffers(self.module)
        changed = any(current.get(name) is not buffer for name, buffer in self.buffers.items())
        current.update(self.buffers)

        for name, copy in self.copies.items():
            buffer = self.buffers[name]
            copy = copy.to(buffer)  # FSDP1 casts and moves the buffers in its first pass, and that must stay.
            if buffer.shape != copy.shape:
                buffer.data = copy.clone()
                changed = True
            elif not torch.equal(buffer, copy):
                buffer.data.copy_(copy)  # Through `data`, a graph that awaits its backward pass stays valid.
                changed = True

        if changed:
            for name in _numbers_of(self.module).keys() - self.attributes:
                del vars(self.module)[name]
            vars(self.module).update(self.numbers)


def _numbers_of(module: nn.Module) -> dict[str, Any]:
    """Dynamic NTK keeps the longest row's length as a tensor."""

    def is_a_number(value: Any) -> bool:
        return type(value) in (int, float, bool) or (type(value) is Tensor and not value.dim())

    return {name: value for name, value in vars(module).items() if is_a_number(value)}


def _can_be_copied(buffer: Any) -> bool:
    return type(buffer) is Tensor and not buffer.is_meta and buffer.numel() <= _LARGEST_COPIED_BUFFER


@contextlib.contextmanager
def buffers_restored(model: nn.Module) -> Iterator[None]:
    """Undoes what a pass does to running statistics, such as those of BatchNorm and of quantisation observers."""
    saved = [_SavedBuffers(module) for module in model.modules() if torch_internals.own_buffers(module)]
    try:
        yield
    finally:
        for module_buffers in saved:
            module_buffers.restore()
