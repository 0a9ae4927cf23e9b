"""These helpers make temporary changes to a model, which are undone even if an exception is raised."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from torch import Tensor

from ..._compat import torch_internals


@contextlib.contextmanager
def replaced(entries: dict[str, Any], key: str, value: Any) -> Iterator[None]:
    """Sets `entries[key]` for the length of the block. To patch a method of one object, pass `vars(that_object)`."""
    was_there = key in entries
    previous = entries.get(key)
    entries[key] = value
    try:
        yield
    finally:
        if was_there:
            entries[key] = previous
        else:
            del entries[key]


def enter_in_backward(output: Tensor, make_context: Callable[[], AbstractContextManager[Any]]) -> None:
    """Enters a context when the gradient reaches `output`, and leaves it when that backward pass ends.

    Checkpointing of every kind recomputes the layers below `output` within that time.
    """

    def enter(_: Tensor) -> None:
        stack = contextlib.ExitStack()
        stack.enter_context(make_context())

        def leave() -> None:
            stack.close()

        # A backward pass that fails drops its callbacks without calling them.
        weakref.finalize(leave, stack.close)
        torch_internals.call_after_backward(leave)

    if output.requires_grad:
        output.register_hook(enter)
