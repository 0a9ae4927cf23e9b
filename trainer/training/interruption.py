"""Ctrl-C and SIGTERM wait for the end of a step, so that it can be saved."""

import contextlib
import os
import signal
from collections.abc import Iterator

from .. import ranks


class Interruption:
    def __init__(self) -> None:
        self._signal = 0

    def note(self, number: int, frame: object) -> None:
        """A second Ctrl-C stops one rank at once. A launcher of several repeats signals by itself."""
        if self._signal and number == signal.SIGINT and ranks.count() == 1:
            raise KeyboardInterrupt
        self._signal = number
        os.write(2, b"\nStopping once this step is saved.\n")

    def signal_on_any_rank(self) -> int:
        """Returns the number of the signal, or 0. All ranks must call this together."""
        return max(ranks.gather(self._signal))


@contextlib.contextmanager
def deferred() -> Iterator[Interruption]:
    interruption = Interruption()
    handlers = {number: signal.signal(number, interruption.note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield interruption
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
