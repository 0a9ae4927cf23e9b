"""This module replaces the functions that a model's mixers call, for as long as a flat pass needs that."""

import contextlib
import functools
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import nn

from ...recomputation import RunningPasses
from ..row import FlatRow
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


class _Pass(Protocol):
    follows_the_tree: bool

    @property
    def row(self) -> FlatRow: ...

    def refuse(self, reason: str | None) -> None: ...


_signature = functools.cache(inspect.signature)


class _Replacement:
    """Takes the place of one function in one Python module. Every model of that architecture then calls it."""

    def __init__(self, module_name: str, name: str, running: RunningPasses[Any]) -> None:
        self.namespace = vars(sys.modules[module_name])
        self.name = name
        self.running = running
        self.own_function = self.namespace[name]
        self.function = torch.compiler.disable(self._call)  # It is made once, so a compiled model need not recompile.
        self._users = 0
        self._lock = threading.RLock()

    def _call(self, *args: Any, **kwargs: Any) -> Any:
        owner: _Pass | None = self.running.current()
        if owner is not None:
            try:
                return self._call_ours(owner, args, kwargs)
            except CannotMix as error:
                owner.refuse(f"its {self.name} {error}")
        return self.own_function(*args, **kwargs)

    def _call_ours(self, owner: _Pass, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        ours = WRAPPERS[self.name]
        row = owner.row
        try:
            _signature(ours).bind(row, self.own_function, *args, **kwargs)
        except TypeError:
            raise CannotMix("takes arguments that we do not know") from None
        owner.follows_the_tree = True
        return ours(row, self.own_function, *args, **kwargs)

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Passes may leave this context in any order, and may belong to different models and threads."""
        with self._lock:
            if not self._users:
                self.own_function = self.namespace[self.name]
                self.namespace[self.name] = self.function
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self.namespace[self.name] = self.own_function


_replacement = functools.cache(_Replacement)
_replacements_lock = threading.Lock()


def _names_to_wrap(module_name: str) -> list[str]:
    return [name for name in WRAPPERS if callable(vars(sys.modules[module_name]).get(name))]


def modules_with_mixers(model: nn.Module) -> list[str]:
    """Returns the names of the Python modules that define the model's layers and have a function that we can wrap."""
    layer_types = {type(layer) for layer in model.modules()}
    names = {base.__module__ for layer_type in layer_types for base in layer_type.__mro__}
    return sorted(name for name in names if name in sys.modules and _names_to_wrap(name))


@contextlib.contextmanager
def wrapped(module_names: list[str], running: RunningPasses[Any]) -> Iterator[None]:
    """Inside this context, a call that belongs to one of the `running` passes follows that pass's tree."""
    with _replacements_lock:
        replacements = [
            _replacement(module, name, running) for module in module_names for name in _names_to_wrap(module)
        ]
    with contextlib.ExitStack() as stack:
        for replacement in replacements:
            stack.enter_context(replacement.installed())
        yield
