"""This module replaces the functions that a model's mixers call, for as long as a flat pass needs that."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from ....patches import Patch, unpatched
from ...recomputation import running_pass
from ..flat_pass import FlatPass
from .checks import CannotMix
from .convolution import causal_convolution
from .delta_rule import delta_rule
from .mamba2 import chunk_scan, no_fused_layer

# Each of our functions takes the flat row, the model's own function, and then the arguments of that function.
WRAPPERS: dict[str, Callable[..., Any]] = {
    "causal_conv1d_fn": causal_convolution,
    "torch_chunk_gated_delta_rule": delta_rule,
    "chunk_kimi_delta_attention": delta_rule,
    "mamba2_chunk_scan": chunk_scan,
    "mamba2_split_conv1d_scan_combined": no_fused_layer,
}

_signature = functools.cache(inspect.signature)


def _call_ours(owner: FlatPass, ours: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    try:
        _signature(ours).bind(owner.row, *args, **kwargs)
    except TypeError:
        raise CannotMix("takes arguments that we do not know") from None
    owner.serve()
    return ours(owner.row, *args, **kwargs)


@functools.cache  # A compiled model would recompile for each new function.
def _patch(module_name: str, name: str) -> Patch:
    """Replaces one function in one Python module. Every model of that architecture then calls the replacement."""
    namespace = vars(sys.modules[module_name])

    @torch.compiler.disable
    def replacement(*args: Any, **kwargs: Any) -> Any:
        own_function = unpatched(namespace, name)
        owner = running_pass(FlatPass)
        if owner is not None:
            try:
                return _call_ours(owner, WRAPPERS[name], own_function, *args, **kwargs)
            except CannotMix as error:
                owner.refuse(f"its {name} {error}")
        return own_function(*args, **kwargs)

    return Patch(namespace, name, replacement)


def _names_to_wrap(module_name: str) -> list[str]:
    return [name for name in WRAPPERS if callable(vars(sys.modules[module_name]).get(name))]


def modules_with_mixers(model: nn.Module) -> list[str]:
    """Returns the names of the Python modules that define the model's layers and have a function that we can wrap."""
    layer_types = {type(layer) for layer in model.modules()}
    names = {base.__module__ for layer_type in layer_types for base in layer_type.__mro__}
    return sorted(name for name in names if name in sys.modules and _names_to_wrap(name))


def mixer_patches(module_names: list[str]) -> list[Patch]:
    """Returns the patches under which a call that belongs to a flat pass follows that pass's tree."""
    return [_patch(module, name) for module in module_names for name in _names_to_wrap(module)]
