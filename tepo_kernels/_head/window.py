"""A window of logits slides over the tokens, so that no more than a budget of them exists at once.

A token *needs a gradient* unless its upstream gradient is zero, as it is for a token that the loss has clipped. Only
the tokens that need one take part in the products of the backward pass.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._op.transfers import upload, upload_together
from . import products
from .options import WindowOptions
from .products import LogitsGradient, Operands
from .work import RowWork

# Rows move through scratch space. On a GPU, each move is two launches, and must be long enough to hide them.
_ROWS_MOVED_AT_ONCE_ON_A_CPU = 32
_ROWS_MOVED_AT_ONCE_ON_A_GPU = 256

Consumer = Callable[[LogitsGradient], None]  # It must finish with the values before the window moves on.
BothWays = Callable[[Sequence[Tensor], slice, Tensor], None]  # It takes logits, their tokens and an upstream gradient.


class HeldLogits(NamedTuple):
    """The first `rows` rows of each head's buffer are the logits of the last tokens that `Window.forward` saw."""

    buffers: tuple[Tensor, ...] = ()
    rows: int = 0


class Window:
    """Computes the logits of the unmasked tokens, which are laid end to end, and gives them to `work`.

    The window has `wanted_rows` rows, or as many as the budget allows if that is fewer.
    """

    def __init__(self, operands: Operands, work: RowWork, options: WindowOptions, wanted_rows: int) -> None:
        self.operands = operands.converted()
        self.heads = [self.operands, *(head.converted() for head in work.other_heads())]
        self.work = work
        self.logits_dtype = options.logits_dtype
        self.size = max(min(wanted_rows, options.max_rows), 1)
        self.held = HeldLogits()

    @property
    def token_count(self) -> int:
        return len(self.operands.hidden)

    @property
    def scales_the_gradient(self) -> bool:
        """If so, the magnitudes that it is given must bound the true gradient closely."""
        return self.operands.dtype == torch.float16

    def pieces(self) -> list[slice]:
        """Cuts all the tokens into windows."""
        count = self.token_count
        return [slice(first, min(first + self.size, count)) for first in range(0, count, self.size)]

    def forward(self, tokens: slice) -> None:
        """Has the work read these tokens. The short piece goes first, so that a full window is left for `backward`."""
        for stop in reversed(range(tokens.stop, tokens.start, -self.size)):
            piece = slice(max(stop - self.size, tokens.start), stop)
            self.work.read(self._logits(piece), piece)
            self.held = self.held._replace(rows=piece.stop - piece.start)

    def backward(
        self, tokens: slice, dvalue: Tensor, dentropy: Tensor | None, magnitude: Tensor, consume: Consumer
    ) -> None:
        """Passes on the gradient of these tokens' logits. The logits that are still held are not computed again.

        `magnitude` is what `RowWork.magnitude` gives, or an upper bound on that.
        """
        needs_gradient = magnitude != 0
        scale = self._scale_against_underflow(magnitude)

        def turn_into_gradient(logits: list[Tensor], index: Tensor) -> None:
            own_tokens = tokens.start + index
            scaled_dvalue = dvalue[None, index] * scale
            scaled_dentropy = None if dentropy is None else dentropy[None, index] * scale
            self.work.write_gradient(logits, own_tokens, scaled_dvalue, scaled_dentropy)
            consume(LogitsGradient(logits[0], own_tokens, 1 / scale))

        first_held = tokens.stop - tokens.start - self.held.rows
        if needs_gradient[first_held:].any():
            logits, index = self._move_to_the_front(needs_gradient[first_held:])
            turn_into_gradient(logits, first_held + index)
        self.held = self.held._replace(rows=0)

        if needs_gradient[:first_held].any():
            not_held = upload(needs_gradient[:first_held].nonzero()[:, 0], dvalue.device)
            for index in not_held.split(self.size):
                turn_into_gradient(self._logits(tokens.start + index), index)

    def one_pass(self, tokens: slice, step: BothWays, dvalue: Tensor, magnitude: Tensor, consume: Consumer) -> None:
        """Takes the place of `forward` and `backward` on one window, for a work that can do both in one `step`."""
        scale = self._scale_against_underflow(magnitude)
        logits = self._logits(tokens)
        step(logits, tokens, dvalue[None] * scale)
        consume(LogitsGradient(logits[0], torch.arange(tokens.start, tokens.stop, device=dvalue.device), 1 / scale))

    def _scale_against_underflow(self, magnitude: Tensor) -> float:
        """Returns a power of two that lifts the logits' gradient to the top of fp16's range. Other dtypes get 1."""
        if not self.scales_the_gradient or not magnitude.numel():
            return 1.0
        _, exponent = math.frexp(float(magnitude.max()) / self.work.softmax.temperature)
        return 2.0 ** min(14 - exponent, 100)

    def _new_buffer(self, head: Operands) -> Tensor:
        return self.work.backend.prepare(head.weight.new_empty(self.size, len(head.weight), dtype=self.logits_dtype))

    def _logits(self, tokens: slice | Tensor) -> list[Tensor]:
        """Writes these tokens' logits to the front of each head's buffer, and returns those parts."""
        if not self.held.buffers:
            self.held = HeldLogits(tuple(map(self._new_buffer, self.heads)))

        logits = []
        for head, buffer in zip(self.heads, self.held.buffers, strict=True):
            hidden = head.hidden[tokens]
            logits.append(buffer[: len(hidden)])
            products.write_logits(hidden, head.weight, head.bias, logits[-1])
        self.work.prepare(logits, tokens)
        return logits

    def _move_to_the_front(self, wanted: Tensor) -> tuple[list[Tensor], Tensor]:
        """Fills the unwanted rows at the front of the buffers with wanted rows from their back.

        Returns the wanted rows, and the place where each of them was before.
        """
        buffers = self.held.buffers
        count = int(wanted.sum())
        front = [buffer[:count] for buffer in buffers]
        old_places = torch.arange(count, device=buffers[0].device)
        holes = (~wanted[:count]).nonzero()[:, 0]
        if not len(holes):
            return front, old_places

        fillers = count + wanted[count:].nonzero()[:, 0]
        holes, fillers = upload_together([holes, fillers], old_places.device)
        step = _ROWS_MOVED_AT_ONCE_ON_A_CPU if holes.is_cpu else _ROWS_MOVED_AT_ONCE_ON_A_GPU
        for buffer in buffers:
            for to, source in zip(holes.split(step), fillers.split(step), strict=True):
                buffer.index_copy_(0, to, buffer.index_select(0, source))
        return front, old_places.index_copy_(0, holes, fillers)
