"""This is what a mixer's wrapper knows about the pass that it serves."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ....._compat import torch_internals
from ....plan.tree import Tree

Plan = TypeVar("Plan")

# A model may derive these from the positions, to keep packed samples apart. The tree says that and more.
_SEQUENCE_BOUNDARIES = ("cu_seqlens", "cu_seqlens_cpu", "seq_idx")


class CannotMix(Exception):
    """A wrapper was asked for something that it cannot compute on a tree. The message says what."""


class FlatRow:
    """Holds a tree, and the plans that its layers and its backward pass share."""

    def __init__(self, tree: Tree, allow_varlen: bool) -> None:
        self.tree = tree
        self.length = len(tree.first)
        self.allow_varlen = allow_varlen
        self.was_mixed = False  # Some mixer has followed the tree.
        self._plans: dict[Hashable, Any] = {}

    def plan(self, make: Callable[..., Plan], *arguments: Hashable) -> Plan:
        """Returns `make(tree, *arguments)`, which is computed only the first time."""
        key = (make, *arguments)
        if key not in self._plans:
            # Selective checkpointing expects to see the same operators again, and planning happens only once.
            with torch_internals.without_dispatch_modes():
                self._plans[key] = make(self.tree, *arguments)
        plan: Plan = self._plans[key]
        return plan

    def check_shape(self, rows: int, tokens: int) -> None:
        if (rows, tokens) != (1, self.length):
            raise CannotMix("runs on something other than the row's tokens")


def without_boundaries(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _SEQUENCE_BOUNDARIES}
