"""This module calls a reward function on many responses, and on several at once if it spends its time waiting.

An *outcome* is what one call returned or raised.
"""

import asyncio
import concurrent.futures
import inspect
import time
from collections.abc import Iterable
from typing import Any

from transformers import TrainerState

from .. import ranks
from .function import Attempt, RewardFunction
from .values import RewardError, Value, checked

# A function is seen to wait if this many calls in a row are mostly idle, and each takes this long.
_IDLE_CALLS = 3
_IDLE_SECONDS = 0.02


def _has_one_for_each(outcome: Any) -> bool:
    return isinstance(outcome, Iterable) and not isinstance(outcome, str | dict) and getattr(outcome, "ndim", 1) > 0


def _needs_the_main_thread(outcome: Any) -> bool:
    """Python says so when a function sets an alarm."""
    return isinstance(outcome, ValueError) and "main thread" in str(outcome)


class Runner:
    """A function that computes stays on the main thread: threads would gain nothing, and reorder its random numbers."""

    def __init__(self, function: RewardFunction, workers: int) -> None:
        self.function = function
        self.workers = workers
        self._may_use_threads = workers > 1
        self._idle_calls_in_a_row = 0
        self._loop: asyncio.AbstractEventLoop | None = None  # One serves the whole run, since clients bind to theirs.

    def __call__(self, attempts: list[Attempt], state: TrainerState) -> list[Value]:
        if self.function.takes_lists and attempts:
            outcomes = self._as_lists(attempts, state)
        else:
            outcomes = self._one_at_a_time(attempts)
        # The outcomes stop short only after an exception, which `checked` raises.
        return [checked(self.function, outcome, attempt) for outcome, attempt in zip(outcomes, attempts, strict=False)]

    def _as_lists(self, attempts: list[Attempt], state: TrainerState) -> list[Any]:
        try:
            (outcome,) = self._awaited([self.function.on_lists(attempts, state)])
        except Exception as error:
            outcome = error
        if isinstance(outcome, Exception):
            return [outcome]

        outcomes = list(outcome) if _has_one_for_each(outcome) else [outcome]
        if len(outcomes) != len(attempts):
            raise RewardError(
                f"The reward {self.function.name} got {len(attempts)} completions, and gave {len(outcomes)} rewards."
            )
        return outcomes

    def _one_at_a_time(self, attempts: list[Attempt]) -> list[Any]:
        outcomes: list[Any] = []
        for index, attempt in enumerate(attempts):
            if self._may_use_threads and self._idle_calls_in_a_row >= _IDLE_CALLS:
                outcomes += self._in_threads(attempts[index:])
                break
            outcomes.append(self._timed_outcome(attempt))
            if isinstance(outcomes[-1], Exception):
                break
        return self._awaited(outcomes)

    def _outcome(self, attempt: Attempt) -> Any:
        try:
            return self.function(attempt)
        except Exception as error:
            return error

    def _timed_outcome(self, attempt: Attempt) -> Any:
        began = time.perf_counter()
        busy_before = time.thread_time()
        outcome = self._outcome(attempt)
        seconds = time.perf_counter() - began
        busy_seconds = time.thread_time() - busy_before

        was_idle = seconds > max(_IDLE_SECONDS, 4 * busy_seconds)
        self._idle_calls_in_a_row = self._idle_calls_in_a_row + 1 if was_idle else 0
        if self._may_use_threads and self._idle_calls_in_a_row == _IDLE_CALLS:
            ranks.say(f"{self.function.name} waits, so it runs in threads. If it is not safe so, set reward_workers=1.")
        return outcome

    def _in_threads(self, attempts: list[Attempt]) -> list[Any]:
        with concurrent.futures.ThreadPoolExecutor(self.workers) as pool:
            outcomes = list(pool.map(self._outcome, attempts))
        if any(map(_needs_the_main_thread, outcomes)):
            self._may_use_threads = False
            return list(map(self._outcome, attempts))
        return outcomes

    def _awaited(self, outcomes: list[Any]) -> list[Any]:
        """Returns them with the result of each coroutine in its place."""
        if not any(map(inspect.isawaitable, outcomes)):
            return outcomes

        async def all_results() -> list[Any]:
            turns = asyncio.Semaphore(self.workers)

            async def result_of(outcome: Any) -> Any:
                async with turns:
                    return await outcome if inspect.isawaitable(outcome) else outcome

            return await asyncio.gather(*map(result_of, outcomes), return_exceptions=True)

        self._loop = self._loop or asyncio.new_event_loop()
        return self._loop.run_until_complete(all_results())
