"""A window of logits that slides over the tokens, so that no more than a budget of them exists at once."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import backends
from .._op import primitives
from .._op.one_pass import stand_ins
from .._op.support.forms import Restriction
from ..backends.base import LOGP, NUM_STATS, Rows
from . import products

_ROWS_MOVED_AT_ONCE = 32
_ENTROPY_SLOPE = 16  # bounds |dentropy/dz|, which is below log(V) + 1

Sink = Callable[[Tensor, Tensor, float], None]  # takes the logits' gradient, whose rows those are, and a factor for it


class Options(NamedTuple):
    dtype: torch.dtype  # of the products' operands
    logits_dtype: torch.dtype  # the same, or fp32
    capacity: int  # rows of logits that fit the budget
    temperature: float
    softcap: float
    entropy: bool
    backend: str | None
    restriction: Restriction | None = None  # a support too large to gather, which then has the softcap


class Window:
    """Takes the unmasked tokens, laid end to end, from hidden states to row statistics and back."""

    def __init__(
        self, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, options: Options, needed_rows: int
    ) -> None:
        self.hidden, self.weight = hidden.to(options.dtype), weight.to(options.dtype)
        self.bias = None if bias is None else bias.to(options.dtype)
        self.labels, self.options = labels, options
        self.backend = backends.select(options.backend, hidden.device, options.logits_dtype)
        self.size = max(min(needed_rows, options.capacity), 1)
        self.stats = hidden.new_empty((len(hidden), NUM_STATS), dtype=primitives.stats_dtype(options.dtype))
        self.buffer: Tensor | None = None
        self.held = 0  # the buffer holds the logits of this many rows: the last that `forward` saw

    def forward(self, begin: int, end: int) -> None:
        """Fills `stats` for these rows. The odd piece goes first, so that a full window is left for `backward`."""
        for stop in reversed(range(end, begin, -self.size)):
            piece = slice(max(stop - self.size, begin), stop)
            logits = self._logits(piece)
            self.backend.row_stats(self._rows(logits, piece), self.options.entropy, self.stats[None, piece])
            self.held = len(logits)

    def backward(self, begin: int, end: int, dlogp: Tensor, dentropy: Tensor | None, sink: Sink) -> None:
        """Gives these rows' gradients to the sink. Dead rows cost nothing, and held logits are not computed again."""
        bound = dlogp.abs() if dentropy is None else dlogp.abs() + _ENTROPY_SLOPE * dentropy.abs()
        bound = bound.cpu()  # the one read from a GPU
        live, first_held = bound != 0, end - begin - self.held
        scale = self._scale(bound)

        def add(logits: Tensor, index: Tensor) -> None:
            rows, stats = self._rows(logits, begin + index), self.stats[None, begin + index]
            upstream = dlogp[None, index] * scale, None if dentropy is None else dentropy[None, index] * scale
            with self._through_the_softcap(logits):
                self.backend.row_gradient(rows, stats, *upstream, out=rows.logits)
            sink(logits, begin + index, 1 / scale)

        if live[first_held:].any():
            logits, index = self._keep_live(live[first_held:])
            add(logits, first_held + index)
        self.held = 0
        if live[:first_held].any():
            for index in self._to_device(live[:first_held].nonzero()[:, 0]).split(self.size):
                add(self._logits(begin + index), index)

    def one_pass(self, begin: int, end: int, dlogp: Tensor, sink: Sink) -> None:
        """`forward` and `backward` on one window. Of the statistics it leaves only a stand-in for each log-prob."""
        piece, scale = slice(begin, end), self._scale(dlogp.abs())
        rows = self._rows(logits := self._logits(piece), piece)
        with self._through_the_softcap(logits):
            self.backend.one_pass(rows, dlogp[None] * scale, out=rows.logits)
        logp = stand_ins(self.labels[piece], len(self.weight), dlogp.dtype)
        self.stats[piece, LOGP] = logp + logits[:, 0]  # a NaN among a row's logits is all over its gradient
        sink(logits, torch.arange(begin, end, device=logits.device), 1 / scale)

    @contextlib.contextmanager
    def _through_the_softcap(self, logits: Tensor) -> Iterator[None]:
        """Around the writing of their gradient, if a restriction has capped them."""
        slope = self.options.restriction.slope(logits) if self.options.restriction else None
        yield
        if slope is not None:
            logits.mul_(slope)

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
            shape = self.size, len(self.weight)
            self.buffer = self.backend.prepare(self.weight.new_empty(shape, dtype=self.options.logits_dtype))
        hidden = self.hidden[index]
        logits = self.buffer[: len(hidden)]
        products.write_logits(hidden, self.weight, self.bias, logits)
        if self.options.restriction:
            self.options.restriction.apply(logits, index)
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
