"""A pass patches the model itself, so threads that use one model must take turns."""

import contextlib
import threading
from collections.abc import Iterator

from ..._compat import torch_internals


class ModelLock:
    """Admits either the forward passes of one thread, or any number of backward passes.

    A backward pass may start and end on different threads, which a plain lock would not allow.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._forward_thread: int | None = None
        self._backward_passes = 0

    def _no_other_forward(self) -> bool:
        return self._forward_thread in (None, threading.get_ident())

    def _forward_may_start(self) -> bool:
        # Checkpointing may repeat a whole forward pass inside the backward pass.
        is_inside_backward = torch_internals.running_backward_node() is not None
        return self._no_other_forward() and (is_inside_backward or not self._backward_passes)

    @contextlib.contextmanager
    def forward(self) -> Iterator[None]:
        """One thread may enter this again while it is inside."""
        with self._changed:
            self._changed.wait_for(self._forward_may_start)
            previous = self._forward_thread
            self._forward_thread = threading.get_ident()
        try:
            yield
        finally:
            with self._changed:
                self._forward_thread = previous
                self._changed.notify_all()

    @contextlib.contextmanager
    def backward(self) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(self._no_other_forward)
            self._backward_passes += 1
        try:
            yield
        finally:
            with self._changed:
                self._backward_passes -= 1
                self._changed.notify_all()
