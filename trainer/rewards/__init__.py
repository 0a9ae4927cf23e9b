"""A response's reward is the grader's verdict, or a weighted sum of the user's functions."""

import dataclasses
import math
import statistics
from collections.abc import Iterable
from typing import NamedTuple

from transformers import TrainerState

from ..grading import grade
from ..settings import Settings
from .function import Attempt, RewardFunction
from .running import Runner
from .values import RewardError, Value

__all__ = ["Attempt", "RewardError", "Rewards", "Score", "load", "mean", "means_by_name"]


class Score(NamedTuple):
    total: float | None  # It is None if the grader hit a cap, which counts as 0. It is NaN if no function applies.
    parts: tuple[float, ...] = ()  # each function's own value
    fields: dict[str, float] | None = None  # the other numbers in the functions' results, as `function/field`


@dataclasses.dataclass
class Rewards:
    """Without functions, the grader scores."""

    functions: list[RewardFunction] = dataclasses.field(default_factory=list)
    weights: list[float] = dataclasses.field(default_factory=list)
    workers: int = 1
    state: TrainerState = dataclasses.field(default_factory=TrainerState)  # which a function for TRL may read

    def __post_init__(self) -> None:
        self._runners = [Runner(function, self.workers) for function in self.functions]

    def __call__(self, attempts: list[Attempt]) -> list[Score]:
        if not self.functions:
            return [Score(grade(attempt.for_the_grader, attempt.problem.answer)) for attempt in attempts]
        values_of_each_function = [run(attempts, self.state) for run in self._runners]
        return [self._combined(values) for values in zip(*values_of_each_function, strict=True)]

    def _combined(self, values: tuple[Value, ...]) -> Score:
        terms = []
        fields: dict[str, float] = {}
        for label, weight, value in zip(self.labels, self.weights, values, strict=True):
            if not math.isnan(value.score):
                terms.append(weight * value.score)
            fields |= {f"{label}/{name}": number for name, number in value.fields.items()}
        return Score(sum(terms) if terms else math.nan, tuple(value.score for value in values), fields or None)

    @property
    def labels(self) -> list[str]:
        """These are the functions' names in the logs."""
        names = [function.name.rpartition(":")[2] for function in self.functions]
        return [name if names.count(name) == 1 else f"{name}_{number}" for number, name in enumerate(names, 1)]

    def describe(self) -> str:
        """Says what each parameter of each function gets."""
        return "\n".join(function.describe() for function in self.functions)


def load(settings: Settings) -> Rewards:
    functions = [RewardFunction(name, settings.answer_column, settings.chat_template) for name in settings.reward_names]
    weights = settings.reward_weights or [1.0] * len(functions)
    state = TrainerState(max_steps=getattr(settings, "steps", 1))
    return Rewards(functions, weights, settings.reward_workers, state)


def mean(values: Iterable[float]) -> float:
    """Returns the mean of the values that are not NaN, or NaN if there are none."""
    numbers = [value for value in values if not math.isnan(value)]
    return statistics.fmean(numbers) if numbers else math.nan


def means_by_name(records: Iterable[dict[str, float] | None]) -> dict[str, float]:
    """Returns each field's mean over the records that have it."""
    values: dict[str, list[float]] = {}
    for record in records:
        for name, value in (record or {}).items():
            values.setdefault(name, []).append(value)
    return {name: mean(values[name]) for name in sorted(values)}
