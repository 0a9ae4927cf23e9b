"""A kept prefix holds each mixer's keys, values or states for one path from the root, between passes.

Later passes read them without a graph behind them. Their gradients are summed here in fp32, until the pass that runs
those tokens with a graph takes the sums over.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..passes.flat.segments import Reach


@dataclasses.dataclass
class _Entries:
    """Holds what one call of a mixer has kept. Each tensor has an entry for each kept column of its reach."""

    reach: Reach
    values: Tensor
    gradient: Tensor | None = None


class Debt:
    """Holds the summed gradients of the tokens that are no longer kept, until a backward pass takes them."""

    def __init__(self, start: int = 0, stop: int = 0) -> None:
        self.start = start
        self.stop = stop
        self.columns: dict[Reach, np.ndarray] = {}
        self.gradients: dict[int, Tensor] = {}  # by the mixer's call
        self.on_payment: Callable[[], None] = lambda: None  # It is called when the last one has been taken.
        self._is_taken: dict[int, np.ndarray] = {}

    def take(self, call: int, entries: slice) -> Tensor | None:
        """Returns these entries' gradient. Whoever asks for an entry again gets zeros or None."""
        gradient = self.gradients.get(call)
        if gradient is None:
            return None
        is_taken = self._is_taken.setdefault(call, np.zeros(len(gradient), bool))
        is_taken[entries] = True
        if is_taken.all():
            del self.gradients[call]
            if not self.gradients:
                self.on_payment()
            return gradient[entries]
        taken = gradient[entries].clone()
        gradient[entries] = 0
        return taken


class KeptPrefix:
    """`on_debt` is called whenever a gradient is added, which some later pass must take over."""

    def __init__(self, on_debt: Callable[[], None] = lambda: None) -> None:
        self.ids = np.zeros(0, np.int64)
        self.columns: dict[Reach, np.ndarray] = {}  # A window or a recurrence keeps only a few.
        self._entries: dict[int, _Entries] = {}  # by the mixer's call
        self._on_debt = on_debt

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def has_gradients(self) -> bool:
        return any(entries.gradient is not None for entries in self._entries.values())

    @property
    def numbers_per_token(self) -> int:
        """Counts the mixers that see all earlier tokens, since only their share grows with the prefix."""
        return sum(each.values.shape[1:].numel() for each in self._entries.values() if each.reach == Reach())

    def values(self, call: int) -> Tensor:
        return self._entries[call].values

    def add_gradient(self, call: int, index: Tensor | slice, gradient: Tensor) -> None:
        entries = self._entries[call]
        if entries.gradient is None:
            wide = torch.promote_types(gradient.dtype, torch.float32)
            entries.gradient = torch.zeros_like(entries.values, dtype=wide)
        if isinstance(index, slice):
            entries.gradient[index].add_(gradient)
        else:
            entries.gradient.index_add_(0, index, gradient.to(entries.gradient.dtype))
        self._on_debt()

    def extend(self, ids: np.ndarray, columns: dict[Reach, np.ndarray], new: dict[int, tuple[Reach, Tensor]]) -> None:
        """Appends these tokens. It empties `new` as it goes, so that only one layer's entries exist twice."""
        self.ids = np.concatenate([self.ids, ids])
        for reach, new_columns in columns.items():
            self.columns[reach] = np.concatenate([self.columns.get(reach, new_columns[:0]), new_columns])
        while new:
            call, (reach, values) = new.popitem()
            entries = self._entries.setdefault(call, _Entries(reach, values))
            if entries.values is not values:
                entries.values = torch.cat([entries.values, values])
            if entries.gradient is not None:
                entries.gradient = F.pad(entries.gradient, (0, 0) * (values.dim() - 1) + (0, len(values)))

    def shorten(self, length: int) -> Debt:
        """Gives up the tokens from this column on, and returns their gradients."""
        debt = Debt(length, len(self))
        if length >= len(self):
            return debt
        self.ids = self.ids[:length]
        for reach, columns in self.columns.items():
            self.columns[reach], debt.columns[reach] = np.split(columns, [columns.searchsorted(length)])

        for call, entries in list(self._entries.items()):
            count = len(self.columns[entries.reach])
            if count == len(entries.values):
                continue
            if entries.gradient is not None:
                # It would be rounded when it is taken in any case, and until then it takes half the memory.
                debt.gradients[call] = entries.gradient[count:].to(entries.values.dtype, copy=count > 0)
                entries.gradient = entries.gradient[:count].clone()
            entries.values = entries.values[:count].clone()
            if not count:
                del self._entries[call]
        return debt
