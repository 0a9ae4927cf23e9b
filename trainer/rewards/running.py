"""Calls a reward function on many responses, and several at once if it waits."""

import asyncio
import concurrent.futures
import inspect
import time
from collections.abc import Iterable
from typing import Any

from .. import ranks
from .function import Attempt, Function, RewardError, Value

SLOW_SECONDS, SLOW_CALLS = 0.02, 3  # this many calls in a row, each mostly idle, show a function that waits


class Runner:
    """A function that computes stays on the main thread: threads would gain nothing, and reorder its random numbers."""

    def __init__(self, function: Function, workers: int) -> None:
        self.function, self.workers, self.slow_calls, self.may_thread = function, workers, 0, workers > 1
        self.loop: asyncio.AbstractEventLoop | None = None  # one for the whole run, since clients bind to theirs

    def _attempt(self, response: Attempt) -> Any:
        try:
            return self.function(response)
        except Exception as error:
            return error

    def _timed(self, response: Attempt) -> Any:
        wall, busy = time.perf_counter(), time.thread_time()
        value = self._attempt(response)
        wall, busy = time.perf_counter() - wall, time.thread_time() - busy
        self.slow_calls = self.slow_calls + 1 if wall > max(SLOW_SECONDS, 4 * busy) else 0
        if self.may_thread and self.slow_calls == SLOW_CALLS:
            ranks.say(f"{self.function.name} waits, so it runs in threads. If it is not safe so, set reward_workers=1.")
        return value

    def _in_threads(self, responses: list[Attempt]) -> list[Any]:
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

    def _settled(self, values: list[Any]) -> list[Any]:
        if not any(map(inspect.isawaitable, values)):
            return values
        self.loop = self.loop or asyncio.new_event_loop()
        return self.loop.run_until_complete(self._awaited(values))

    def _as_lists(self, responses: list[Attempt], state: Any) -> list[Any]:
        try:
            (values,) = self._settled([self.function.on_lists(responses, state)])
        except Exception as error:
            values = error
        if isinstance(values, Exception):
            return [values]
        if isinstance(values, str | dict) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
            values = [values]
        if len(values := list(values)) != len(responses):
            raise RewardError(
                f"The reward {self.function.name} got {len(responses)} completions, and gave {len(values)} rewards."
            )
        return values

    def _one_at_a_time(self, responses: list[Attempt]) -> list[Any]:
        values: list[Any] = []
        for index, response in enumerate(responses):
            if self.may_thread and self.slow_calls >= SLOW_CALLS:
                values += self._in_threads(responses[index:])
                break
            values.append(self._timed(response))
            if isinstance(values[-1], Exception):
                break
        return self._settled(values)

    def __call__(self, responses: list[Attempt], state: Any) -> list[Value]:
        lists = self.function.takes_lists and responses
        values = self._as_lists(responses, state) if lists else self._one_at_a_time(responses)
        return [self.function.checked(value, response) for value, response in zip(values, responses, strict=False)]
