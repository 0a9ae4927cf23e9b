"""A model's fingerprint changes whenever the results of its trials may no longer hold.

It covers the modules, their training and checkpointing flags, their `forward` methods, their forward hooks and the
active adapters. It cannot cover what those read, such as a flag in a hook's closure.
"""

import functools
import weakref
from collections.abc import Hashable
from typing import Any

from torch import nn

from ..._compat import torch_internals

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
    if not hooks:
        return ()
    return tuple(_code_of(hook) for hook in hooks if not _changes_no_result(hook))


@functools.cache
def _is_an_adapted_layer(module_type: type) -> bool:
    return all(isinstance(getattr(module_type, name, None), property) for name in ("disable_adapters", "merged"))


def _of_module(module: Any) -> Hashable:
    module_type: type = type(module)
    adapters = (module.disable_adapters, *module.active_adapters) if _is_an_adapted_layer(module_type) else None
    hooks = _of_hooks(torch_internals.forward_hooks(module))
    flags = module.training, bool(vars(module).get("gradient_checkpointing"))
    return weakref.ref(module), module_type, flags, _code_of(module.forward), hooks, adapters


def fingerprint(model: nn.Module) -> Hashable:
    """Returns a value that does not keep the model alive."""
    return _of_hooks(torch_internals.global_forward_hooks()), *map(_of_module, model.modules())
