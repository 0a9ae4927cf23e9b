"""One of the user's reward functions, and what each of its parameters gets."""

import importlib
import importlib.util
import inspect
import math
import os
import sys
import traceback
from pathlib import Path
from typing import Any

from ..data import Problem, audit
from ..data.problem import ANSWERS, name_key
from ..errors import UserError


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


class Function:
    """Parameters go by their names. Failing that, the first is the response and the second the answer."""

    def __init__(self, name: str, answer_column: str | None = None) -> None:
        where, _, attribute = name.rpartition(":")
        try:
            self.name, self.function = name, getattr(_module(where), attribute)
            self.parameters = list(inspect.signature(self.function).parameters.values())
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise UserError(f"reward is {name}, which is not a function: {error}.") from None
        kinds = {parameter.kind for parameter in self.parameters}
        self.spread = inspect.Parameter.VAR_POSITIONAL in kinds
        self.takes_all = inspect.Parameter.VAR_KEYWORD in kinds and not self.spread
        self.parameters = [p for p in self.parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        if not self.parameters and not self.spread:
            raise UserError(f"reward is {name}, which has no parameter for the response.")
        self.answer_keys = set(map(name_key, (*ANSWERS, "solution", answer_column or "answer")))
        self.sources: dict[
            str, str
        ] = {}  # for each parameter: response, answer, prompt, or its column's key after a dot

    def bind(self, columns: set[str], source: str) -> None:
        """Settles each parameter, given the keys of the training problems' columns."""
        names = [parameter.name for parameter in self.parameters]
        for place, parameter in enumerate(self.parameters):
            name, key = parameter.name, name_key(parameter.name)
            second = place == 1 and parameter.kind != parameter.KEYWORD_ONLY
            if name == "response" or (place == 0 and "response" not in names):
                self.sources[name] = "response"
            elif name in ("answer", "prompt"):
                self.sources[name] = name
            elif second and "answer" not in names and (key in self.answer_keys or key not in columns):
                self.sources[name] = "answer"
            elif key in columns:
                self.sources[name] = f".{key}"
            elif parameter.default is parameter.empty:
                raise UserError(f"The reward {self.name} takes {name}, which is not a column of {source}.")

    @property
    def needs_answer(self) -> bool:
        wanted = [p for p in self.parameters if self.sources.get(p.name) == "answer" and p.default is p.empty]
        return bool(wanted) or (self.spread and len(self.parameters) < 2)

    @property
    def columns(self) -> set[str]:
        return {source[1:] for source in self.sources.values() if source[0] == "."}

    def __call__(self, response: str, problem: Problem) -> Any:
        known = {"response": response, "answer": problem.answer, "prompt": problem.prompt}
        if self.spread and len(self.parameters) < 2:
            return self.function(response, problem.answer)
        values = known | {f".{name_key(name)}": value for name, value in problem.columns.items()}
        named = {**problem.columns, **known} if self.takes_all else {}
        named = {name: value for name, value in named.items() if name not in self.sources and name != "response"}
        named |= {name: values.get(source) for name, source in self.sources.items()}
        placed = [named.pop(p.name) for p in self.parameters if p.kind == p.POSITIONAL_ONLY and p.name in named]
        return self.function(*placed, **named)

    def checked(self, value: Any, response: str, problem: Problem) -> float:
        """`value` is what the function gave or raised."""
        where = f"the response {response[:200]!r} to the problem {audit.excerpt(problem)}"
        if isinstance(value, Exception):
            frames = traceback.extract_tb(value.__traceback__)
            place = f" at {frames[-1].filename}:{frames[-1].lineno}" if frames else ""
            raise RewardError(f"The reward {self.name} raised {value!r}{place}, on {where}.")
        try:
            if hasattr(value, "__float__") and math.isfinite(value):
                return float(value)
        except (TypeError, ValueError, RuntimeError):  # an array of several
            pass
        raise RewardError(f"The reward {self.name} gave {value!r} for {where}; it must give a finite number.")
