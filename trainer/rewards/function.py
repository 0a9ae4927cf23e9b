"""One of the user's reward functions: loading it, calling it, and checking what it gives."""

import contextlib
import importlib
import importlib.util
import inspect
import json
import math
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..data import Problem, audit
from ..data.cells import name_key
from ..errors import UserError
from ..grading import is_correct, reasoning
from .binding import FORMS, MEANINGS, OF_TRL, OF_VERL, Binder, Sources

_STARS = {inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD}


class RewardError(UserError):
    """A function failed on a response."""


def _module(where: str) -> Any:
    folder, name = (Path(where).expanduser().parent, Path(where).stem) if where.endswith(".py") else (Path(), where)
    sys.path.insert(0, os.path.abspath(folder))
    file = (folder / f"{name}.py").resolve()
    taken = Path(getattr(sys.modules.get(name), "__file__", None) or "").resolve()
    if where.endswith(".py") and name in sys.modules and taken != file and file.is_file():  # by another of its name
        spec: Any = importlib.util.spec_from_file_location(name := f"{name}_{len(sys.modules)}", file)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return importlib.import_module(name)


class Attempt(NamedTuple):
    """A response to be scored."""

    text: str
    problem: Problem
    tokens: Sequence[int] = ()
    opened: str = ""  # the part of the reply that the prompt holds, which only the grader is told of
    marks: reasoning.Marks | None = None  # of the model's reasoning

    @property
    def for_the_grader(self) -> str:
        return reasoning.with_think_tags(self.opened + self.text, self.marks)


class Value(NamedTuple):
    """Holds what one function gave for one response."""

    score: float  # NaN means that the function does not apply.
    fields: dict[str, float]  # the other numbers in its result, which are logged


class Function:
    """It takes one response at a time, or lists of them if it is written for TRL."""

    def __init__(self, name: str, answer_column: str | None = None, chat: bool = False) -> None:
        where, _, attribute = name.rpartition(":")
        try:
            self.name, self.function = name, getattr(_module(where), attribute)
            self.parameters = list(inspect.signature(self.function).parameters.values())
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise UserError(f"reward is {name}, which is not a function: {error}.") from None
        kinds = {parameter.kind for parameter in self.parameters}
        self.parameters = [p for p in self.parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        names = {parameter.name for parameter in self.parameters}
        self.takes_lists = bool(names & {"completions", "completion_ids"} or names == {"prompts"})
        self.spread = inspect.Parameter.VAR_POSITIONAL in kinds and len(names) < 2 and not self.takes_lists
        self.takes_all = inspect.Parameter.VAR_KEYWORD in kinds and (self.takes_lists or len(kinds & _STARS) == 1)
        if not self.parameters and not self.spread:
            raise UserError(f"reward is {name}, which has no parameter for the response. {FORMS}")
        self.answer_column, self.chat, self.source, self.sources = answer_column, chat, "", Sources()

    def bind(self, columns: set[str], source: str) -> None:
        """Settles each parameter, given the keys of the training problems' columns."""
        binder, self.source = Binder(self.name, self.parameters, columns, self.answer_column), source
        if self.takes_lists:
            self.sources = binder.as_lists(source)
        elif self.parameters:
            self.sources = binder.one_at_a_time(source)

    def describe(self) -> list[str]:
        """What each parameter gets."""
        given = {name: MEANINGS.get(source) or f"the column {name}" for name, source in self.sources.items()}
        given |= {"*args": f"{'the response, then ' * (not given)}the gold answer"} if self.spread else {}
        given |= {"**kwargs": "the row's other columns"} if self.takes_all else {}
        return [f"{name}: {meaning}" for name, meaning in given.items()]

    @property
    def needs_answer(self) -> bool:
        wanted = [p for p in self.parameters if self.sources.get(p.name) == "answer" and p.default is p.empty]
        return bool(wanted) or self.spread

    def reads(self, column: str) -> bool:
        names = {name_key(parameter.name) for parameter in self.parameters}
        return self.takes_all or name_key(column) in (names | {"rewardmodel"} if "groundtruth" in names else names)

    @property
    def columns(self) -> set[str]:
        return {source[1:] for source in self.sources.values() if source[0] == "."}

    def _values(self, attempt: Attempt) -> dict[str, Any]:
        """By their sources."""
        text, problem, tokens = attempt.text, attempt.problem, attempt.tokens
        values = {f".{name_key(name)}": value for name, value in problem.columns.items()}
        stored, extra = (_as_dict(values.get(key)) for key in (".rewardmodel", ".extrainfo"))
        chat = self.chat or problem.messages is not None
        return values | {
            "response": attempt.for_the_grader if self.function is is_correct else text,
            "answer": problem.answer,
            "prompt": problem.prompt,
            "ground_truth": stored.get("ground_truth", problem.answer),
            "data_source": values.get(".datasource", self.source),
            "extra_info": {"num_turns": None, "rollout_reward_scores": {}, **extra},  # which verl adds
            "completions": [{"role": "assistant", "content": text}] if chat else text,
            "prompts": (problem.messages or [{"role": "user", "content": problem.prompt}]) if chat else problem.prompt,
            "completion_ids": list(tokens),
        }

    def _call(self, named: dict[str, Any]) -> Any:
        placed = [named.pop(p.name) for p in self.parameters if p.kind == p.POSITIONAL_ONLY and p.name in named]
        return self.function(*placed, **named)

    def __call__(self, attempt: Attempt) -> Any:
        values, named = self._values(attempt), {}
        if self.spread:
            return self.function(values["response"], values["answer"])
        if self.takes_all:
            known = ["answer", "prompt", *([*OF_VERL, "ground_truth"] if "solution_str" in self.sources else [])]
            named = attempt.problem.columns | {name: values[name] for name in known}
            named.pop("response", None)
        return self._call(named | {name: values.get(source) for name, source in self.sources.items()})

    def on_lists(self, attempts: list[Attempt], state: Any) -> Any:
        rows, sources = list(map(self._values, attempts)), self.sources
        if self.takes_all:
            columns = {name: f".{name_key(name)}" for attempt in attempts for name in attempt.problem.columns}
            columns = {name: source for name, source in columns.items() if name not in ("prompt", "completion")}
            sources = {"answer": "answer", **columns, **{name: name for name in OF_TRL}, **sources}
        whole = {"trainer_state": state, "log_extra": lambda *_, **__: None, "log_metric": lambda *_, **__: None}
        return self._call(
            {name: whole.get(source) or [row.get(source) for row in rows] for name, source in sources.items()}
        )

    def checked(self, value: Any, attempt: Attempt) -> Value:
        """`value` is what the function gave or raised."""
        where = f"the response {attempt.text[:200]!r} to the problem {audit.excerpt(attempt.problem)}"
        if isinstance(value, Exception):
            frames = traceback.extract_tb(value.__traceback__)
            place = f" at {frames[-1].filename}:{frames[-1].lineno}" if frames else ""
            raise RewardError(
                f"The reward {self.name} raised {value!r}{place}, on {'a batch with ' * self.takes_lists}{where}."
            )
        if value is None and self.takes_lists:
            return Value(math.nan, {})
        result = value if isinstance(value, dict) else {"score": value}
        numbers = {str(name): float(number) for name, number in result.items() if _is_a_finite_number(number)}
        if "score" in numbers:
            return Value(numbers.pop("score"), numbers)
        raise RewardError(
            f"The reward {self.name} gave {value!r} for {where}; it must give a finite number, "
            "or a dict with one as its score."
        )


def _is_a_finite_number(value: Any) -> bool:
    try:
        return hasattr(value, "__float__") and not isinstance(value, str) and math.isfinite(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):  # an array of several, or a huge integer
        return False


def _as_dict(cell: Any) -> dict[str, Any]:
    """A text file holds one as JSON."""
    with contextlib.suppress(ValueError, RecursionError):
        cell = json.loads(cell) if isinstance(cell, str) else cell
    return cell if isinstance(cell, dict) else {}
