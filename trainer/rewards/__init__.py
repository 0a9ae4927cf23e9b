"""The rewards of responses: the grader's verdicts, or a weighted sum of the user's functions."""

import dataclasses
import math
import statistics
from collections.abc import Iterable
from typing import NamedTuple

from transformers import TrainerState

from ..grading import grade
from ..recipes import Recipe
from .function import Attempt, Function, RewardError
from .running import Runner

__all__ = ["Attempt", "RewardError", "Rewards", "Score", "load", "mean"]


class Score(NamedTuple):
    total: float | None  # None: the grader hit a cap, and the reward is 0. NaN: no function applies.
    parts: tuple[float, ...] = ()  # each function's own value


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

    def _total(self, parts: tuple[float, ...]) -> float:
        terms = [weight * part for weight, part in zip(self.weights, parts, strict=True) if not math.isnan(part)]
        return sum(terms) if terms else math.nan

    def __call__(self, attempts: list[Attempt]) -> list[Score]:
        if not self.functions:
            return [Score(grade(attempt.opened + attempt.text, attempt.problem.answer)) for attempt in attempts]
        values = zip(*(run(attempts, self.state) for run in self.runners), strict=True)
        return [Score(self._total(parts), parts) for parts in values]


def mean(values: Iterable[float]) -> float:
    """Of those that apply; NaN if none does."""
    return statistics.fmean([value for value in values if not math.isnan(value)] or [math.nan])


def load(recipe: Recipe) -> Rewards:
    functions = [Function(name, recipe.answer_column, recipe.chat_template) for name in recipe.reward_names]
    found = Rewards(functions, recipe.reward_weights or [1.0] * len(functions), recipe.reward_workers)
    found.state.max_steps = recipe.steps
    return found
