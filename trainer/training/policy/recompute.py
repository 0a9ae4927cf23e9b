"""This module turns gradient checkpointing on without dropout.

transformers ties both to training mode. So a layer is in that mode only while it decides to checkpoint itself.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn

from tepo_kernels._compat import transformers_internals

from ...errors import UserError


def _layers(model: Any) -> list[Any]:
    flagged = [module for module in model.modules() if getattr(module, "gradient_checkpointing", False)]
    return [module for module in flagged if not hasattr(module, "config_class")]  # A whole model has the flag too.


@contextlib.contextmanager
def _mode(layers: list[nn.Module], training: bool) -> Iterator[None]:
    """Sets the layers' own flags, and not their children's."""
    before = [layer.training for layer in layers]
    for layer in layers:
        layer.training = training
    try:
        yield
    finally:
        for layer, previous in zip(layers, before, strict=True):
            layer.training = previous


def _without_dropout(layer: nn.Module, checkpoint: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a function like `checkpoint` that runs the layer itself in evaluation mode."""

    def run(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return checkpoint(_mode([layer], False)(forward), *args, **kwargs)

    return functools.partial(run, use_reentrant=False)  # This shows the trunk that it takes torch's options.


def enable(model: Any) -> None:
    if not model.supports_gradient_checkpointing:
        raise UserError(f"A {type(model).__name__} cannot recompute its layers; set gradient_checkpointing=false.")
    model.gradient_checkpointing_enable({"use_reentrant": False})
    for layer in _layers(model):
        transformers_internals.wrap_checkpointing(layer, functools.partial(_without_dropout, layer))


def active(model: Any) -> contextlib.AbstractContextManager[None]:
    """A forward pass inside this is recomputed in backward."""
    return _mode(_layers(model), True)
