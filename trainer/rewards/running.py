"""Calls a reward function on many responses, and several at once if it waits."""

import asyncio
import concurrent.futures
import inspect
import time
from typing import Any

from .. import ranks
from ..data import Problem
from .function import Function

SLOW_SECONDS, SLOW_CALLS = 0.02, 3  # this many calls in a row, each mostly idle, show a function that waits


class Runner:
    """A function that computes stays on the main thread: threads would gain nothing, and reorder its random numbers."""

    def __init__(self, function: Function, workers: int) -> None:
        self.function, self.workers, self.slow_calls, self.may_thread = function, workers, 0, workers > 1
        self.loop: asyncio.AbstractEventLoop | None = None  # one for the whole run, since clients bind to theirs

    def _attempt(self, response: tuple[str, Problem]) -> Any:
        try:
            return self.function(*response)
        except Exception as error:
            return error

    def _timed(self, response: tuple[str, Problem]) -> Any:
        wall, busy = time.perf_counter(), time.thread_time()
        value = self._attempt(response)
        wall, busy = time.perf_counter() - wall, time.thread_time() - busy
        self.slow_calls = self.slow_calls + 1 if wall > max(SLOW_SECONDS, 4 * busy) else 0
        if self.may_thread and self.slow_calls == SLOW_CALLS:
            ranks.say(f"{self.function.name} waits, so it runs in threads. If it is not safe so, set reward_workers=1.")
        return value

    def _in_threads(self, responses: list[tuple[str, Problem]]) -> list[Any]:
        with concurrent.futures.ThreadPoolExecutor(self.workers) as pool:
            values = list(pool.map(self._attempt, responses))
        if any(isinstance(value, ValueError) and "main thread" in str(value) for value in values):  # it sets an alarm
            self.may_thread = False
            return list(map(self._attempt, responses))
        return values

    async def _awaited(self, values: list[Any]) -> list[Any]:
        turns = asyncio.Semaphore(self.workers)

        async def settled(value: Any) -> Any:
            async with turns:
                return await value if inspect.isawaitable(value) else value

        return await asyncio.gather(*map(settled, values), return_exceptions=True)

    def __call__(self, responses: list[tuple[str, Problem]]) -> list[float]:
        values: list[Any] = []
        for index, response in enumerate(responses):
            if self.may_thread and self.slow_calls >= SLOW_CALLS:
                values += self._in_threads(responses[index:])
                break
            values.append(self._timed(response))
            if isinstance(values[-1], Exception):
                break
        if any(map(inspect.isawaitable, values)):
            self.loop = self.loop or asyncio.new_event_loop()
            values = self.loop.run_until_complete(self._awaited(values))
        return [self.function.checked(value, *response) for value, response in zip(values, responses, strict=False)]
