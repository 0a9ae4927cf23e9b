"""The rewards of responses: the grader's verdicts, or a weighted sum of the user's functions."""

import dataclasses
from typing import NamedTuple

from ..data import Problem
from ..grading import grade
from ..recipes import Recipe
from .function import Function, RewardError
from .running import Runner

__all__ = ["RewardError", "Rewards", "Score", "load"]


class Score(NamedTuple):
    total: float | None  # None: the grader hit a cap, and the reward is 0
    parts: tuple[float, ...] = ()  # each function's own value


@dataclasses.dataclass
class Rewards:
    functions: list[Function] = dataclasses.field(default_factory=list)
    weights: list[float] = dataclasses.field(default_factory=list)
    workers: int = 1

    def __post_init__(self) -> None:
        self.runners = [Runner(function, self.workers) for function in self.functions]

    @property
    def labels(self) -> list[str]:
        """The functions' names in the logs."""
        short = [function.name.rpartition(":")[2] for function in self.functions]
        return [name if short.count(name) == 1 else f"{name}_{number}" for number, name in enumerate(short, 1)]

    def __call__(self, responses: list[tuple[str, Problem]]) -> list[Score]:
        if not self.functions:
            return [Score(grade(text, problem.answer)) for text, problem in responses]
        values = zip(*(run(responses) for run in self.runners), strict=True)
        return [Score(sum(w * part for w, part in zip(self.weights, parts, strict=True)), parts) for parts in values]


def load(recipe: Recipe) -> Rewards:
    functions = [Function(name, recipe.answer_column) for name in recipe.reward_names]
    return Rewards(functions, recipe.reward_weights or [1.0] * len(functions), recipe.reward_workers)
