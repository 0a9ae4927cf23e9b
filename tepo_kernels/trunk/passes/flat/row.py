"""This is what attention and the other mixers know about the tokens that a layer gives them."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from torch import Tensor

from ...._compat import torch_internals
from ...plan.tree import Tree
from .attention import Kernels
from .exchange import Exchange
from .segments import Reach

Plan = TypeVar("Plan")


class FlatRow:
    """Stands for the whole flat row, and holds the plans that its layers and its backward pass share.

    A subclass stands for tokens that exchange states with others, as a piece of the row does. A mixer serves both if,
    for each of its calls, it first calls `receive` and then `hand_on`. `behind_earlier_tokens` does both.
    """

    exchanges_tokens = False

    def __init__(self, tree: Tree, allow_varlen: bool, image_blocks: list[slice] | None, exchange: Exchange) -> None:
        self.tree = tree
        self.length = len(tree.first)
        self.allow_varlen = allow_varlen
        self.image_blocks = image_blocks
        self.exchange = exchange
        self.plans: dict[Hashable, Any] = {}

    @property
    def own_length(self) -> int:
        """A layer is given so many tokens. A mixer has all `length` of them once it has been through the exchange."""
        return self.exchange.tokens_on_a_rank(self.length)

    @functools.cached_property
    def equal_rows(self) -> int | None:
        """This is the number of rows, if they share nothing and are equally long, and so are an ordinary batch."""
        rows, width = self.tree.node.shape
        return rows if self.length == rows * width else None

    def tree_for(self, reach: Reach) -> Tree:
        """Returns the tree of these tokens, for a mixer that sees this far back."""
        return self.tree

    def receive(self, reach: Reach, anchors: Sequence[Tensor]) -> list[Tensor]:
        """Returns the states of the earlier tokens, in parts. `anchors` are what the mixer makes such states from."""
        return []

    def hand_on(self, reach: Reach, select: Callable[[], Tensor], result: Tensor) -> Tensor:
        """Calls `select` if later tokens need some states. The mixer must go on with the `result` that this returns."""
        return result

    def behind_earlier_tokens(self, states: Tensor, reach: Reach) -> Tensor:
        """Puts the states of the earlier tokens in front of `states`, which is [tokens,...]."""
        return states

    def plan(self, make: Callable[..., Plan], reach: Reach, *arguments: Hashable) -> Plan:
        """Returns `make(tree, *arguments)`, which is computed only the first time."""
        key = (make, reach, *arguments)
        if key not in self.plans:
            # Selective checkpointing expects to see the same operators again, and planning happens only once.
            with torch_internals.without_dispatch_modes():
                self.plans[key] = make(self.tree_for(reach), *arguments)
        plan: Plan = self.plans[key]
        return plan

    def kernels(self, reach: Reach) -> Kernels:
        """Returns the attention for layers of this reach."""
        key = (Kernels, reach)
        if key not in self.plans:
            self.plans[key] = Kernels(self.tree_for(reach), self.allow_varlen, self.image_blocks)
        kernels: Kernels = self.plans[key]
        return kernels
