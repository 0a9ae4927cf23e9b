"""This module reads problems for some rewards: with the columns that they name, and with answers if they want them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from ..data import Problem
from ..data.cells import name_key
from ..data.problem import Columns
from ..errors import UserError
from ..settings import Settings
from .function import Function

Reader = Callable[[Columns], list[Problem]]


class Loaded(NamedTuple):
    problems: list[Problem]
    distinguishing: set[str]  # Two problems that differ in a column with one of these keys are no repeats.


def columns_of(settings: Settings) -> Columns:
    return Columns(
        settings.prompt_column,
        settings.answer_column,
        skip_empty_answers=settings.skip_empty_answers,
        whole_prompts=settings.whole_prompts,
    )


def _with_or_without_answers(
    read: Reader, columns: Columns, functions: list[Function]
) -> tuple[list[Problem], UserError | None]:
    """Returns the problems, and the reason if they have no answers."""
    try:
        return read(columns), None
    except UserError as error:
        if not functions or columns.answer:
            raise
        try:
            return read(dataclasses.replace(columns, with_answers=False)), error
        except UserError as other:
            names_the_answer = any(p.name == "answer" for function in functions for p in function.parameters)
            raise error if names_the_answer else other from None


def load(source: str, read: Reader, columns: Columns, functions: list[Function]) -> Loaded:
    """The first source that is loaded settles what each parameter of the functions gets.

    Args:
        source: The name of the problems, for messages.
        read: Reads them, given their columns.
        columns: The user's names for the prompt and the answer.
        functions: The reward functions, or none for the grader.
    """
    keeps = functools.cache(lambda name: any(function.reads(name) for function in functions))
    problems, no_answers = _with_or_without_answers(read, dataclasses.replace(columns, keeps=keeps), functions)

    present = {name_key(name) for problem in problems for name in problem.columns}
    for function in functions:
        if not function.source:
            function.bind(present, source)
        wants_the_stored_answer = "ground_truth" in function.sources.values() and "rewardmodel" not in present
        if no_answers and (function.needs_answer or wants_the_stored_answer):
            raise no_answers
        if missing := function.columns - present:
            raise UserError(f"The reward {function.name} takes {min(missing)}, which is not a column of {source}.")
    return Loaded(problems, present if no_answers else {key for function in functions for key in function.columns})
