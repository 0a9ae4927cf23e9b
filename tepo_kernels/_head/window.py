"""A window of logits that slides over the tokens, so that no more than a budget of them exists at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _ops, backends
from ..backends.base import NUM_STATS, Rows
from . import products

_ROWS_MOVED_AT_ONCE = 32
_ENTROPY_SLOPE = 16  # bounds |dentropy/dz|, which is below log(V) + 1


class Options(NamedTuple):
    dtype: torch.dtype  # of the logits and of the products' operands
    capacity: int  # rows of logits that fit the budget
    temperature: float
    softcap: float
    entropy: bool
    backend: str | None


class Window:
    """Takes the unmasked tokens, laid end to end, from hidden states to row statistics and back."""

    def __init__(
        self, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, options: Options, needed_rows: int
    ) -> None:
        self.hidden, self.weight = hidden.to(options.dtype), weight.to(options.dtype)
        self.bias = None if bias is None else bias.to(options.dtype)
        self.labels, self.options = labels, options
        self.backend = backends.select(options.backend, hidden.device, options.dtype)
        self.size = max(min(needed_rows, options.capacity), 1)
        self.stats = hidden.new_empty((len(hidden), NUM_STATS), dtype=_ops.stats_dtype(options.dtype))
        self.buffer: Tensor | None = None
        self.held = 0  # the buffer holds the logits of this many rows: the last that `forward` saw
        self.totals: list[Tensor | None] = []

    def start_gradients(self, wanted: tuple[bool, ...]) -> None:
        shapes = (self.hidden.shape, self.weight.shape, self.weight.shape[:1])
        self.totals = [
            self.backend.prepare(self.stats.new_empty(shape)).zero_() if want else None
            for shape, want in zip(shapes, wanted, strict=True)
        ]

    def forward(self, begin: int, end: int) -> None:
        """Fills `stats` for these rows. The odd piece goes first, so that a full window is left for `backward`."""
        for stop in reversed(range(end, begin, -self.size)):
            piece = slice(max(stop - self.size, begin), stop)
            logits = self._logits(piece)
            self.backend.row_stats(self._rows(logits, piece), self.options.entropy, self.stats[None, piece])
            self.held = len(logits)

    def backward(self, begin: int, end: int, dlogp: Tensor, dentropy: Tensor | None) -> None:
        """Adds these rows' gradients to `totals`. Dead rows cost nothing, and held logits are not computed again."""
        bound = dlogp.abs() if dentropy is None else dlogp.abs() + _ENTROPY_SLOPE * dentropy.abs()
        bound = bound.cpu()  # the one read from a GPU
        live, first_held = bound != 0, end - begin - self.held
        scale = self._scale(bound)

        def add(logits: Tensor, index: Tensor) -> None:
            upstream = dlogp[index] * scale, None if dentropy is None else dentropy[index] * scale
            self._add_gradients(logits, begin + index, *upstream, 1 / scale)

        if live[first_held:].any():
            logits, index = self._keep_live(live[first_held:])
            add(logits, first_held + index)
        self.held = 0
        if live[:first_held].any():
            for index in self._to_device(live[:first_held].nonzero()[:, 0]).split(self.size):
                add(self._logits(begin + index), index)

    def _scale(self, bound: Tensor) -> float:
        """A power of two that lifts the logits' gradient to the top of fp16's range, where little underflows."""
        if self.options.dtype != torch.float16 or not bound.numel():
            return 1.0
        return 2.0 ** min(14 - math.frexp(float(bound.max()) / self.options.temperature)[1], 100)

    def _to_device(self, index: Tensor) -> Tensor:
        return index.to(self.hidden.device, non_blocking=True)

    def _rows(self, logits: Tensor, index: slice | Tensor) -> Rows:
        return Rows(logits[None], self.labels[index][None], self.options.temperature, self.options.softcap)

    def _logits(self, index: slice | Tensor) -> Tensor:
        if self.buffer is None:
            self.buffer = self.backend.prepare(self.weight.new_empty((self.size, len(self.weight))))
        hidden = self.hidden[index]
        logits = self.buffer[: len(hidden)]
        products.write_logits(hidden, self.weight, self.bias, logits)
        return logits

    def _keep_live(self, live: Tensor) -> tuple[Tensor, Tensor]:
        """Fills the dead rows at the buffer's front with live ones from its back. Returns them, and whose they are."""
        assert self.buffer is not None
        count = int(live.sum())
        holes, fillers = (~live[:count]).nonzero()[:, 0], count + live[count:].nonzero()[:, 0]
        holes, fillers = self._to_device(holes), self._to_device(fillers)
        for to, source in zip(holes.split(_ROWS_MOVED_AT_ONCE), fillers.split(_ROWS_MOVED_AT_ONCE), strict=True):
            self.buffer.index_copy_(0, to, self.buffer.index_select(0, source))
        return self.buffer[:count], torch.arange(count, device=holes.device).index_copy_(0, holes, fillers)

    def _add_gradients(
        self, logits: Tensor, index: Tensor, dlogp: Tensor, dentropy: Tensor | None, alpha: float
    ) -> None:
        rows = self._rows(logits, index)
        dentropy = None if dentropy is None else dentropy[None]
        self.backend.row_gradient(rows, self.stats[index][None], dlogp[None], dentropy, out=rows.logits)
        dhidden, dweight, dbias = self.totals
        part = None if dhidden is None else dhidden.new_zeros((len(index), dhidden.shape[1]))
        products.add_gradients(logits, alpha, self.hidden[index], self.weight, (part, dweight, dbias))
        if dhidden is not None and part is not None:
            dhidden.index_copy_(0, index, part)
