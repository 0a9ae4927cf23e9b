"""Runs a model's position-wise modules on the distinct prefixes, in forward and wherever backward repeats them."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..patches import replaced
from ..tree import Tree
from . import calls
from .calls import Form, Prefixes

_current: contextvars.ContextVar["Pass | None"] = contextvars.ContextVar("pass", default=None)


class _Shared:
    """Takes the place of a module's `forward`. It is made once, so that a compiled model finds the same again."""

    def __init__(self, form: Form, in_backward: list["Pass"]) -> None:
        self.form, self.in_backward = form, in_backward
        self.forward: Callable[..., Any]

    @torch.compiler.disable
    def _prefixes(self, given: calls.Arguments) -> Prefixes | None:
        """None for a call that is none of ours, or not as it was in the trial. That runs on all its tokens."""
        this = _current.get()
        if this is None and (node := torch._C._current_autograd_node()) is not None:
            # Several batches may await one backward. The node that asks for this work was made by the right one.
            this = next((other for other in self.in_backward if node._sequence_nr() in other.nodes), None)
        tensors = {key: value for key, value in given.items() if isinstance(value, Tensor)}
        if this is None or tensors.keys() != self.form.inputs.keys():
            return None
        shape = this.prefixes.rows, this.prefixes.width
        return this.prefixes if all(axes.fits(tensors[key], *shape) for key, axes in self.form.inputs.items()) else None

    @torch.compiler.disable(recursive=False)
    def run(self, *args: Any, **kwargs: Any) -> Any:
        given = calls.arguments(args, kwargs)
        if (prefixes := self._prefixes(given)) is None:
            return self.forward(*args, **kwargs)
        return prefixes.spread(calls.call(self.forward, prefixes.select(given, self.form.inputs)), self.form.outputs)


class Modules:
    """A model's largest position-wise modules."""

    def __init__(self, forms: dict[nn.Module, Form]) -> None:
        self.in_backward: list[Pass] = []
        self.shared = {module: _Shared(form, self.in_backward) for module, form in forms.items()}
        self.users, self.patches = 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Passes may enter and leave in any order."""
        self.users += 1
        try:
            for module, shared in self.shared.items() if self.users == 1 else ():
                shared.forward = module.forward
                self.patches.enter_context(replaced(vars(module), "forward", shared.run))
            yield
        finally:
            self.users -= 1
            if not self.users:
                self.patches.close()


class Pass:
    """One forward pass."""

    refusal = None

    def __init__(self, tree: Tree, modules: Modules, device: torch.device) -> None:
        self.prefixes, self.modules = Prefixes(tree, device), modules
        self.nodes = range(0)  # the numbers of the autograd nodes that it made

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        token, first = _current.set(self), torch._C._autograd._get_sequence_nr()
        try:
            with self.modules.installed():
                yield
        finally:
            _current.reset(token)
        self.nodes = range(first, torch._C._autograd._get_sequence_nr())

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        self.modules.in_backward.append(self)
        try:
            with self.modules.installed():
                yield
        finally:
            self.modules.in_backward.remove(self)
