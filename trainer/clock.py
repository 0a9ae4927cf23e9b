"""This clock times the phases of a step."""

import collections
import contextlib
import time
from collections.abc import Iterator


class Clock:
    def __init__(self) -> None:
        self._seconds: dict[str, float] = collections.defaultdict(float)
        self._is_running = False

    @contextlib.contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """A phase inside another counts towards the outer one."""
        if self._is_running:
            yield
            return
        began = time.perf_counter()
        self._is_running = True
        try:
            yield
        finally:
            self._is_running = False
        self._seconds[f"time/{phase}"] += time.perf_counter() - began

    def take(self) -> dict[str, float]:
        """Returns the seconds of each phase since the last call, by the names that they have in the logs."""
        seconds = dict(self._seconds)
        self._seconds.clear()
        return seconds
