"""This module checks what a reward function gave for one response."""

import math
import traceback
from typing import Any, NamedTuple

from ..data import audit
from ..errors import UserError
from .function import Attempt, RewardFunction


class RewardError(UserError):
    """A function failed on a response."""


class Value(NamedTuple):
    score: float  # NaN means that the function does not apply.
    fields: dict[str, float]  # the other numbers in its result, which are logged


def _is_a_finite_number(value: Any) -> bool:
    try:
        return hasattr(value, "__float__") and not isinstance(value, str) and math.isfinite(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):  # It is an array of several, or a huge integer.
        return False


def _described(attempt: Attempt) -> str:
    return f"the response {attempt.text[:200]!r} to the problem {audit.excerpt(attempt.problem)}"


def checked(function: RewardFunction, outcome: Any, attempt: Attempt) -> Value:
    """`outcome` is what the function returned or raised."""
    if isinstance(outcome, Exception):
        frames = traceback.extract_tb(outcome.__traceback__)
        place = f" at {frames[-1].filename}:{frames[-1].lineno}" if frames else ""
        subject = f"a batch with {_described(attempt)}" if function.takes_lists else _described(attempt)
        raise RewardError(f"The reward {function.name} raised {outcome!r}{place}, on {subject}.")
    if outcome is None and function.takes_lists:
        return Value(math.nan, {})

    result = outcome if isinstance(outcome, dict) else {"score": outcome}
    numbers = {str(name): float(number) for name, number in result.items() if _is_a_finite_number(number)}
    if "score" not in numbers:
        raise RewardError(
            f"The reward {function.name} gave {outcome!r} for {_described(attempt)}; it must give a finite number, "
            "or a dict with one as its score."
        )
    return Value(numbers.pop("score"), numbers)
