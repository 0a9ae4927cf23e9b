"""A window of logits slides over the tokens, so that no more than a budget of them exists at once.

A token *needs a gradient* unless its upstream gradient is zero, as it is for a token that the loss has clipped. Only
the tokens that need one take part in the products of the backward pass.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .. import backends
from .._op import primitives
from .._op.one_pass import stand_ins
from .._op.transfers import upload, upload_together
from ..backends.base import LOGP, NUM_STATS, Rows
from . import products
from .options import Options
from .products import LogitsGradient

# Rows move through scratch space. On a GPU, each move is two launches, and must be long enough to hide them.
_ROWS_MOVED_AT_ONCE_ON_A_CPU = 32
_ROWS_MOVED_AT_ONCE_ON_A_GPU = 256

# The entropy's slope in any one logit is below log(V) + 1, and so below this.
_ENTROPY_SLOPE = 16


Consumer = Callable[[LogitsGradient], None]  # It must finish with the values before the window moves on.


def read_magnitude(dlogp: Tensor, dentropy: Tensor | None) -> Tensor:
    """Returns the size of each token's upstream gradient on the host, which waits for it."""
    magnitude = dlogp.abs() if dlogp.dim() == 1 else dlogp.abs().sum(1)
    if dentropy is not None:
        magnitude = magnitude + _ENTROPY_SLOPE * dentropy.abs()
    return magnitude.cpu()


class HeldLogits(NamedTuple):
    """The first `rows` rows of `buffer` are the logits of the last tokens that `Window.forward` saw."""

    buffer: Tensor | None = None
    rows: int = 0


class Window:
    """Takes the unmasked tokens, laid end to end, from hidden states to row statistics and back.

    The window has `wanted_rows` rows, or as many as the budget allows if that is fewer.
    """

    def __init__(
        self, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, options: Options, wanted_rows: int
    ) -> None:
        self.hidden = hidden.to(options.dtype)
        self.weight = weight.to(options.dtype)
        self.bias = None if bias is None else bias.to(options.dtype)
        self.labels = labels
        self.options = options
        self.backend = backends.select(options.backend, hidden.device, options.logits_dtype)
        self.size = max(min(wanted_rows, options.max_rows), 1)
        self.stats = hidden.new_empty((len(hidden), NUM_STATS), dtype=primitives.stats_dtype(options.dtype))
        self.held = HeldLogits()

    def forward(self, begin: int, end: int) -> None:
        """Fills `stats` for these tokens. The short piece goes first, so that a full window is left for `backward`."""
        for stop in reversed(range(end, begin, -self.size)):
            piece = slice(max(stop - self.size, begin), stop)
            logits = self._logits(piece)
            self.read_rows(self._rows(logits, piece), piece)
            self.held = self.held._replace(rows=len(logits))

    def read_rows(self, window_rows: Rows, tokens: slice) -> None:
        """Fills `stats` for the tokens whose logits are in the window."""
        self.backend.row_stats(window_rows, self.options.with_entropy, self.stats[None, tokens])

    def write_rows(self, window_rows: Rows, tokens: Tensor, dlogp: Tensor, dentropy: Tensor | None) -> None:
        """Overwrites the logits of these tokens with their gradient."""
        self.backend.row_gradient(window_rows, self.stats[None, tokens], dlogp, dentropy, out=window_rows.logits)

    def backward(
        self, begin: int, end: int, dlogp: Tensor, dentropy: Tensor | None, magnitude: Tensor, consume: Consumer
    ) -> None:
        """Passes on the gradient of these tokens' logits. The logits that are still held are not computed again.

        `magnitude` is on the host. It has the size of each token's upstream gradient, and may be an upper bound.
        """
        needs_gradient = magnitude != 0
        scale = self._scale_against_underflow(magnitude)

        def turn_into_gradient(logits: Tensor, index: Tensor) -> None:
            tokens = begin + index
            scaled_dlogp = dlogp[None, index] * scale
            scaled_dentropy = None if dentropy is None else dentropy[None, index] * scale
            with self._through_the_softcap(logits):
                self.write_rows(self._rows(logits, tokens), tokens, scaled_dlogp, scaled_dentropy)
            consume(LogitsGradient(logits, tokens, 1 / scale))

        first_held = end - begin - self.held.rows
        if needs_gradient[first_held:].any():
            logits, index = self._move_to_the_front(needs_gradient[first_held:])
            turn_into_gradient(logits, first_held + index)
        self.held = self.held._replace(rows=0)

        if needs_gradient[:first_held].any():
            not_held = upload(needs_gradient[:first_held].nonzero()[:, 0], self.hidden.device)
            for index in not_held.split(self.size):
                turn_into_gradient(self._logits(begin + index), index)

    def one_pass(self, begin: int, end: int, dlogp: Tensor, magnitude: Tensor, consume: Consumer) -> None:
        """Does `forward` and `backward` on one window. It leaves no statistics but a stand-in for each log-prob."""
        piece = slice(begin, end)
        scale = self._scale_against_underflow(magnitude)
        logits = self._logits(piece)
        rows = self._rows(logits, piece)
        with self._through_the_softcap(logits):
            self.backend.one_pass(rows, dlogp[None] * scale, out=rows.logits)

        # A NaN among a row's logits is all over its gradient, so adding one column carries it to the loss.
        self.stats[piece, LOGP] = stand_ins(self.labels[piece], len(self.weight), dlogp.dtype) + logits[:, 0]
        consume(LogitsGradient(logits, torch.arange(begin, end, device=logits.device), 1 / scale))

    @contextlib.contextmanager
    def _through_the_softcap(self, logits: Tensor) -> Iterator[None]:
        """If a restriction has capped these logits, this multiplies their gradient by the cap's slope afterwards."""
        restriction = self.options.restriction
        slope = restriction.slope(logits) if restriction else None
        yield
        if slope is not None:
            logits.mul_(slope)

    def _scale_against_underflow(self, magnitude: Tensor) -> float:
        """Returns a power of two that lifts the logits' gradient to the top of fp16's range. Other dtypes get 1."""
        if self.options.dtype != torch.float16 or not magnitude.numel():
            return 1.0
        _, exponent = math.frexp(float(magnitude.max()) / self.options.temperature)
        return 2.0 ** min(14 - exponent, 100)

    def _rows(self, logits: Tensor, tokens: slice | Tensor) -> Rows:
        return Rows(logits[None], self.labels[tokens][None], self.options.temperature, self.options.softcap)

    def _logits(self, tokens: slice | Tensor) -> Tensor:
        """Writes these tokens' logits to the front of the buffer, and returns that part of it."""
        buffer = self.held.buffer
        if buffer is None:
            buffer = self.weight.new_empty(self.size, len(self.weight), dtype=self.options.logits_dtype)
            buffer = self.backend.prepare(buffer)
            self.held = HeldLogits(buffer)

        hidden = self.hidden[tokens]
        logits = buffer[: len(hidden)]
        products.write_logits(hidden, self.weight, self.bias, logits)
        if self.options.restriction:
            self.options.restriction.apply(logits, tokens)
        return logits

    def _move_to_the_front(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Fills the unwanted rows at the buffer's front with wanted rows from its back.

        Returns the wanted rows, and the place where each of them was before.
        """
        buffer = self.held.buffer
        assert buffer is not None
        count = int(wanted.sum())
        holes = (~wanted[:count]).nonzero()[:, 0]
        fillers = count + wanted[count:].nonzero()[:, 0]
        holes, fillers = upload_together([holes, fillers], buffer.device)

        step = _ROWS_MOVED_AT_ONCE_ON_A_CPU if buffer.is_cpu else _ROWS_MOVED_AT_ONCE_ON_A_GPU
        for to, source in zip(holes.split(step), fillers.split(step), strict=True):
            buffer.index_copy_(0, to, buffer.index_select(0, source))

        old_places = torch.arange(count, device=holes.device).index_copy_(0, holes, fillers)
        return buffer[:count], old_places
