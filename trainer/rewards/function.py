"""This module calls one of the user's reward functions with the arguments that it asks for."""

import contextlib
import inspect
import json
from collections.abc import Sequence
from inspect import Parameter
from typing import Any, NamedTuple

from transformers import TrainerState

from ..data import Problem
from ..data.cells import name_key
from ..errors import UserError
from ..grading import is_correct, reasoning
from .binding import COLUMN, FORMS, MEANINGS, OF_TRL, OF_VERL, Binder, Sources, column
from .importing import imported

_NOT_PASSED_BY_TRL = ("prompt", "completion")


class Attempt(NamedTuple):
    """Holds a response that is to be scored."""

    text: str
    problem: Problem
    tokens: Sequence[int] = ()
    opened: str = ""  # the part of the reply that the prompt holds, which only the grader is told of
    marks: reasoning.Marks | None = None  # of the model's reasoning

    @property
    def for_the_grader(self) -> str:
        return reasoning.with_think_tags(self.opened + self.text, self.marks)


class RewardFunction:
    """The function takes one response at a time, or lists of them if it is written for TRL."""

    def __init__(self, name: str, answer_column: str | None = None, chat: bool = False) -> None:
        self.name = name
        self.answer_column = answer_column
        self.chat = chat  # TRL's form then gets messages in the place of texts.
        try:
            self.function = imported(name)
            parameters = inspect.signature(self.function).parameters.values()
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise UserError(f"reward is {name}, which is not a function: {error}.") from None

        has_args = any(parameter.kind == Parameter.VAR_POSITIONAL for parameter in parameters)
        has_kwargs = any(parameter.kind == Parameter.VAR_KEYWORD for parameter in parameters)
        starred = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        self.parameters = [parameter for parameter in parameters if parameter.kind not in starred]
        names = {parameter.name for parameter in self.parameters}

        self.takes_lists = bool(names & {"completions", "completion_ids"}) or names == {"prompts"}
        self.takes_two_by_position = has_args and len(names) < 2 and not self.takes_lists  # as a decorator's does
        self.takes_all_columns = has_kwargs and (self.takes_lists or not has_args)
        if not self.parameters and not self.takes_two_by_position:
            raise UserError(f"reward is {name}, which has no parameter for the response. {FORMS}")

        # `bind` sets these.
        self.data_name = ""
        self.sources: Sources = {}

    # What it asks for

    def reads(self, column_name: str) -> bool:
        """Says whether the problems must keep this column for it."""
        keys = {name_key(parameter.name) for parameter in self.parameters}
        if name_key("ground_truth") in keys:
            keys.add(name_key("reward_model"))
        return self.takes_all_columns or name_key(column_name) in keys

    def bind(self, column_keys: set[str], data_name: str) -> None:
        """Settles what each parameter gets, given the training problems' columns."""
        self.data_name = data_name
        binder = Binder(self.name, self.parameters, column_keys, self.answer_column, data_name)
        if self.takes_lists:
            self.sources = binder.as_lists()
        elif self.parameters:
            self.sources = binder.one_at_a_time()

    @property
    def needs_answer(self) -> bool:
        required = [parameter.name for parameter in self.parameters if parameter.default is Parameter.empty]
        return self.takes_two_by_position or any(self.sources.get(name) == "answer" for name in required)

    @property
    def column_keys(self) -> set[str]:
        return {source.removeprefix(COLUMN) for source in self.sources.values() if source.startswith(COLUMN)}

    def describe(self) -> str:
        lines = [f"The reward {self.name} gets, as lists:" if self.takes_lists else f"The reward {self.name} gets:"]
        for name, source in self.sources.items():
            lines.append(f"{name}: {MEANINGS.get(source, f'the column {name}')}")
        if self.takes_two_by_position:
            lines.append("*args: the gold answer" if self.sources else "*args: the response, then the gold answer")
        if self.takes_all_columns:
            lines.append("**kwargs: the row's other columns")
        return "\n  ".join(lines)

    # Calling it

    def __call__(self, attempt: Attempt) -> Any:
        values = self._values_by_source(attempt)
        if self.takes_two_by_position:
            return self.function(values["response"], values["answer"])

        arguments = {}
        if self.takes_all_columns:
            extras = ["answer", "prompt"]
            if "solution_str" in self.sources:
                extras += [*OF_VERL, "ground_truth"]
            arguments = attempt.problem.columns | {name: values[name] for name in extras}
            arguments.pop("response", None)
        return self._call_with(arguments | {name: values.get(source) for name, source in self.sources.items()})

    def on_lists(self, attempts: list[Attempt], state: TrainerState) -> Any:
        sources = self.sources
        if self.takes_all_columns:
            sources = {"answer": "answer"}
            for attempt in attempts:
                sources |= {name: column(name) for name in attempt.problem.columns if name not in _NOT_PASSED_BY_TRL}
            sources |= {name: name for name in OF_TRL} | self.sources

        rows = list(map(self._values_by_source, attempts))
        for_the_whole_batch = {"trainer_state": state, "log_extra": _do_nothing, "log_metric": _do_nothing}
        arguments = {}
        for name, source in sources.items():
            arguments[name] = for_the_whole_batch.get(source) or [row.get(source) for row in rows]
        return self._call_with(arguments)

    def _call_with(self, arguments: dict[str, Any]) -> Any:
        by_position = []
        for parameter in self.parameters:
            if parameter.kind == Parameter.POSITIONAL_ONLY and parameter.name in arguments:
                by_position.append(arguments.pop(parameter.name))
        return self.function(*by_position, **arguments)

    def _values_by_source(self, attempt: Attempt) -> dict[str, Any]:
        problem = attempt.problem
        cells = {column(name): value for name, value in problem.columns.items()}
        added_by_verl: dict[str, Any] = {"num_turns": None, "rollout_reward_scores": {}}
        values = {
            "response": attempt.for_the_grader if self.function is is_correct else attempt.text,
            "answer": problem.answer,
            "prompt": problem.prompt,
            "ground_truth": _as_dict(cells.get(column("reward_model"))).get("ground_truth", problem.answer),
            "data_source": cells.get(column("data_source"), self.data_name),
            "extra_info": added_by_verl | _as_dict(cells.get(column("extra_info"))),
            "completions": attempt.text,
            "prompts": problem.prompt,
            "completion_ids": list(attempt.tokens),
        }
        if self.chat or problem.messages is not None:
            values["completions"] = [{"role": "assistant", "content": attempt.text}]
            values["prompts"] = problem.messages or [{"role": "user", "content": problem.prompt}]
        return cells | values


def _do_nothing(*_: object, **__: object) -> None:
    """Stands for TRL's loggers."""


def _as_dict(cell: Any) -> dict[str, Any]:
    """A text file holds a dict as JSON."""
    with contextlib.suppress(ValueError, RecursionError):
        cell = json.loads(cell) if isinstance(cell, str) else cell
    return cell if isinstance(cell, dict) else {}
