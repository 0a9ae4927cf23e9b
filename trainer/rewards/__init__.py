"""The rewards of responses: the grader's verdicts, or a weighted sum of the user's functions."""

import dataclasses
import math
import statistics
from collections.abc import Iterable
from typing import NamedTuple

from transformers import TrainerState

from ..grading import grade
from ..settings import Settings
from .function import Attempt, Function, RewardError, Value
from .running import Runner

__all__ = ["Attempt", "RewardError", "Rewards", "Score", "load", "mean", "means_by_name"]


class Score(NamedTuple):
    total: float | None  # None: the grader hit a cap, and the reward is 0. NaN: no function applies.
    parts: tuple[float, ...] = ()  # each function's own value
    fields: dict[str, float] | None = None  # the other numbers in the functions' results, as `function/field`


@dataclasses.dataclass
class Rewards:
    functions: list[Function] = dataclasses.field(default_factory=list)
    weights: list[float] = dataclasses.field(default_factory=list)
    workers: int = 1
    state: TrainerState = dataclasses.field(default_factory=TrainerState)  # which a function for TRL may read

    def __post_init__(self) -> None:
        self.runners = [Runner(function, self.workers) for function in self.functions]

    @property
    def labels(self) -> list[str]:
        """The functions' names in the logs."""
        short = [function.name.rpartition(":")[2] for function in self.functions]
        return [name if short.count(name) == 1 else f"{name}_{number}" for number, name in enumerate(short, 1)]

    def describe(self) -> str:
        lines = [[f"The reward {f.name} gets{', as lists' * f.takes_lists}:", *f.describe()] for f in self.functions]
        return "\n".join("\n  ".join(own) for own in lines)

    def _score(self, values: tuple[Value, ...]) -> Score:
        parts = tuple(value.score for value in values)
        terms = [weight * part for weight, part in zip(self.weights, parts, strict=True) if not math.isnan(part)]
        fields = {
            f"{label}/{name}": number
            for label, value in zip(self.labels, values, strict=True)
            for name, number in value.fields.items()
        }
        return Score(sum(terms) if terms else math.nan, parts, fields or None)

    def __call__(self, attempts: list[Attempt]) -> list[Score]:
        if not self.functions:
            return [Score(grade(attempt.for_the_grader, attempt.problem.answer)) for attempt in attempts]
        by_function = [run(attempts, self.state) for run in self.runners]
        return [self._score(values) for values in zip(*by_function, strict=True)]


def mean(values: Iterable[float]) -> float:
    """Of those that apply; NaN if none does."""
    return statistics.fmean([value for value in values if not math.isnan(value)] or [math.nan])


def means_by_name(records: Iterable[dict[str, float] | None]) -> dict[str, float]:
    """Returns each field's mean over the records that have it."""
    values: dict[str, list[float]] = {}
    for record in records:
        for name, value in (record or {}).items():
            values.setdefault(name, []).append(value)
    return {name: mean(values[name]) for name in sorted(values)}


def load(settings: Settings) -> Rewards:
    functions = [Function(name, settings.answer_column, settings.chat_template) for name in settings.reward_names]
    found = Rewards(functions, settings.reward_weights or [1.0] * len(functions), settings.reward_workers)
    found.state.max_steps = getattr(settings, "steps", 1)
    return found
