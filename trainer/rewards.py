"""The reward of one response: the grader's verdict, or the user's function."""

import importlib
import inspect
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path

from .errors import UserError
from .grading import grade

Reward = Callable[[str, str], float | None]  # None: the grader hit a cap, and the reward is 0


def load(name: str | None) -> Reward:
    if name is None:
        return grade
    where, _, attribute = name.rpartition(":")
    folder, module = (Path(where).parent, Path(where).stem) if where.endswith(".py") else (Path(), where)
    sys.path.insert(0, os.path.abspath(folder.expanduser()))
    try:
        function = getattr(importlib.import_module(module), attribute)
        inspect.signature(function).bind("response", "answer")
    except (ImportError, AttributeError, TypeError) as error:
        raise UserError(f"reward is {name}, which is not a function of (response, answer): {error}.") from None

    def checked(response: str, answer: str) -> float:
        try:
            value = function(response, answer)
        except Exception as error:
            raise RuntimeError(f"The reward {name} failed on the response {response[:200]!r}.") from error
        if not hasattr(value, "__float__") or not math.isfinite(value):
            raise UserError(f"The reward {name} gave {value!r} for {response[:200]!r}; it must give a finite number.")
        return float(value)

    return checked
