"""Checkpointing runs layers again during backward. This module finds the pass that such a call belongs to."""

import contextlib
import contextvars
import threading
from collections.abc import Iterator
from typing import Any, Generic, TypeVar

from ..._compat import torch_internals

Owner = TypeVar("Owner")


class _GraphInBackward(Generic[Owner]):
    """Holds the autograd graph of one pass while its backward runs. The graph is walked only as far as necessary."""

    def __init__(self, owner: Owner) -> None:
        self.owner = owner
        self.backward_id = torch_internals.running_backward_id()
        self.is_being_recomputed = False  # The last call that this backward pass made was this pass's.
        self._visited_nodes: set[Any] = set()

        # The gradient has just reached one of this pass's outputs, so the running node is the top of its graph.
        self._nodes_to_visit = [torch_internals.running_backward_node()]

    def has(self, node: Any) -> bool:
        """Says whether this pass made the autograd node. Nodes' numbers cannot tell, since each thread has its own."""
        while node not in self._visited_nodes and self._nodes_to_visit:
            visiting = self._nodes_to_visit.pop()
            if visiting is not None and visiting not in self._visited_nodes:
                self._visited_nodes.add(visiting)
                self._nodes_to_visit.extend(below for below, _ in visiting.next_functions)
        return node in self._visited_nodes


class RunningPasses(Generic[Owner]):
    """Knows the passes of one kind that are in their forward or their backward at this moment."""

    def __init__(self) -> None:
        self._in_forward: contextvars.ContextVar[Owner | None] = contextvars.ContextVar("pass", default=None)
        self._in_backward: list[_GraphInBackward[Owner]] = []
        self._lock = threading.RLock()

    @contextlib.contextmanager
    def forward_of(self, owner: Owner) -> Iterator[None]:
        token = self._in_forward.set(owner)
        try:
            yield
        finally:
            self._in_forward.reset(token)

    @contextlib.contextmanager
    def backward_of(self, owner: Owner) -> Iterator[None]:
        """This must be entered from a hook on one of the pass's outputs."""
        graph = _GraphInBackward(owner)
        with self._lock:
            self._in_backward.append(graph)
        try:
            yield
        finally:
            with self._lock:
                self._in_backward.remove(graph)

    def in_forward(self) -> Owner | None:
        """Returns the pass whose forward this thread is running."""
        return self._in_forward.get()

    def current(self) -> Owner | None:
        """Returns the pass that this thread is running or recomputing, or None if the call belongs to none of them."""
        return self.in_forward() or self._being_recomputed()

    def _being_recomputed(self) -> Owner | None:
        """Several batches may be in one backward pass. The node that asks for this work belongs to the right one."""
        node = torch_internals.running_backward_node()
        if node is None:
            return None
        backward_id = torch_internals.running_backward_id()
        with self._lock:
            graphs = [graph for graph in self._in_backward if graph.backward_id == backward_id]
            for graph in graphs:
                graph.is_being_recomputed = graph.has(node)

            # Reentrant checkpointing starts a backward pass of its own, over the layer that it has just recomputed.
            # A checkpoint inside that layer therefore belongs to the same pass as the call before it.
            candidates = graphs or [graph for graph in self._in_backward if graph.backward_id < backward_id]
            return next((graph.owner for graph in candidates if graph.is_being_recomputed), None)
