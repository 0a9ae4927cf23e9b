"""A model's fingerprint changes whenever the results of its trials may no longer hold.

It covers the modules, their training and checkpointing flags, their `forward` methods, their forward hooks and the
active adapters. It cannot cover what those read, such as a flag in a hook's closure.
"""

import functools
import itertools
import operator
import weakref
from collections.abc import Hashable
from typing import Any

from torch import nn

from ..._compat import torch_internals
from ..patches import unpatched

# The hooks of these packages move weights, count operations or collect outputs. They change no result.
_OBSERVING_PACKAGES = ("deepspeed.", "torch.distributed.", "torch.utils.", "transformers.utils.output_capturing")


def _code_of(function: Any) -> Hashable:
    """Identifies a function by its code, so that a hook that is made anew for each step is not a change."""
    while isinstance(function, functools.partial):
        function = function.func
    return function.__code__ if hasattr(function, "__code__") else function.__class__


def _changes_no_result(hook: Any) -> bool:
    package = getattr(hook, "__module__", None) or ""
    if package.startswith(_OBSERVING_PACKAGES):
        return True

    # transformers adds one more of these whenever checkpointing is turned on, which TRL does after every rollout.
    return package.startswith("transformers.") and ".enable_input_require_grads." in getattr(hook, "__qualname__", "")


def _of_hooks(hooks: list[Any]) -> Hashable:
    return tuple(_code_of(hook) for hook in hooks if not _changes_no_result(hook))


@functools.cache
def _is_an_adapted_layer(module_type: type) -> bool:
    return all(isinstance(getattr(module_type, name, None), property) for name in ("disable_adapters", "merged"))


def _of_adapters(modules: list[Any], types: tuple[type, ...]) -> Hashable:
    adapted_types = set(filter(_is_an_adapted_layer, set(types)))
    layers = itertools.compress(modules, map(adapted_types.__contains__, types))
    return tuple([(layer.disable_adapters, *layer.active_adapters) for layer in layers])


def _of_forwards(attributes: list[dict[str, Any]], types: tuple[type, ...]) -> Hashable:
    """Covers the `forward` of each class, and each one that was set on a single module."""
    of_classes = frozenset((each, _code_of(getattr(each, "forward", None))) for each in set(types))

    # Our own patches are in place while another thread recomputes a layer.
    forwards = [(place, unpatched(own, "forward")) for place, own in enumerate(attributes) if "forward" in own]
    return of_classes, tuple((place, _code_of(forward)) for place, forward in forwards if forward is not None)


def _of_all_hooks(modules: list[nn.Module]) -> Hashable:
    found: list[Hashable] = [_of_hooks(torch_internals.global_forward_hooks())]
    for module in torch_internals.with_forward_hooks(modules):
        codes = _of_hooks(torch_internals.forward_hooks(module))
        if codes:
            found.append((weakref.ref(module), codes))
    return tuple(found)


def fingerprint(model: nn.Module) -> Hashable:
    """Returns a value that does not keep the model alive.

    A GPU idles while this runs, and a model with LoRA has thousands of modules. So each property is read for all
    modules at once, with as little Python as possible for each module.
    """
    modules = torch_internals.callable_modules(model)
    attributes = list(map(vars, modules))
    types = tuple(map(type, modules))
    is_training = tuple(map(operator.attrgetter("training"), modules))
    checkpointed = [place for place, own in enumerate(attributes) if own.get("gradient_checkpointing")]
    return (
        tuple(map(weakref.ref, modules)),
        types,
        is_training,
        tuple(checkpointed),
        _of_forwards(attributes, types),
        _of_all_hooks(modules),
        _of_adapters(modules, types),
    )
