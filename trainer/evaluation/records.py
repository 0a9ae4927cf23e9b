"""These are the records that an evaluation's folder stores as JSON."""

from typing import Any

from typing_extensions import NotRequired, TypedDict

from ..grading.reasoning import Marks

# A plan holds all that the responses depend on: some of the options by their keys, and a `PlannedSet` for each set.
Plan = dict[str, Any]


class PlannedSet(TypedDict):
    title: str
    problems: int
    samples: int
    temperature: float
    digest: str  # of the problems
    file: str  # of the responses


class SavedResponse(TypedDict):
    """It has the grader's verdict, or else the user's reward and its fields."""

    text: str
    correct: NotRequired[bool]
    reward: NotRequired[float | None]  # None means that no function applies.
    fields: NotRequired[dict[str, float]]
    tokens: int
    truncated: bool
    capped: bool


class SavedGroup(TypedDict):
    index: int
    prompt: str
    answer: str
    responses: list[SavedResponse]
    opened: NotRequired[str]  # These two are for regrading.
    reasoning_marks: NotRequired[Marks]


class Estimate(TypedDict):
    mean: float
    stderr: float | None  # One problem has none.


class SetResult(TypedDict):
    """It has an accuracy, or else a reward and its fields."""

    problems: int
    samples: int
    accuracy: NotRequired[Estimate]
    reward: NotRequired[Estimate]
    pass_at: dict[str, Estimate]
    fields: NotRequired[dict[str, float]]
    truncated: NotRequired[int]
    capped: NotRequired[int]


class Results(TypedDict):
    model: str
    sets: dict[str, SetResult]
    averages: dict[str, Estimate]
