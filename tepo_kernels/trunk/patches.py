"""Passing changes to a model, which an exception undoes too."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor


@contextlib.contextmanager
def replaced(entries: dict[str, Any], key: str, value: Any) -> Iterator[None]:
    was_there, previous = key in entries, entries.get(key)
    entries[key] = value
    try:
        yield
    finally:
        if was_there:
            entries[key] = previous
        else:
            del entries[key]


def again_in_backward(output: Tensor, patch: Callable[[], AbstractContextManager[Any]]) -> None:
    """Checkpointing, of whatever kind, runs layers again once the gradient has reached `output`."""

    def enter(_: Tensor) -> None:
        stack = contextlib.ExitStack()
        stack.enter_context(patch())

        def at_the_end() -> None:
            stack.close()

        weakref.finalize(at_the_end, stack.close)  # a backward that fails drops its callbacks
        torch.autograd.Variable._execution_engine.queue_callback(at_the_end)

    if output.requires_grad:
        output.register_hook(enter)
