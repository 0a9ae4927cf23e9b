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
from .function import RewardFunction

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
        mend_backslashes=settings.mend_backslashes,
    )


def _names_the_answer(function: RewardFunction) -> bool:
    return any(parameter.name == "answer" for parameter in function.parameters)


def _with_or_without_answers(
    read: Reader, columns: Columns, functions: list[RewardFunction]
) -> tuple[list[Problem], UserError | None]:
    """Returns the problems, and the reason if they have no answers."""
    try:
        return read(columns), None
    except UserError as about_answers:
        if not functions or columns.answer:
            raise
        try:
            return read(dataclasses.replace(columns, with_answers=False)), about_answers
        except UserError as error:
            raise about_answers if any(map(_names_the_answer, functions)) else error from None


def load_for(functions: list[RewardFunction], data_name: str, read: Reader, columns: Columns) -> Loaded:
    """The first data that is loaded settles what each parameter of the functions gets.

    Args:
        functions: The reward functions, or none for the grader.
        data_name: The name of the problems, for messages.
        read: Reads them, given their columns.
        columns: The user's names for the prompt and the answer.
    """

    @functools.cache
    def is_read(name: str) -> bool:
        return any(function.reads(name) for function in functions)

    problems, why_no_answers = _with_or_without_answers(read, dataclasses.replace(columns, keeps=is_read), functions)
    present = {name_key(name) for problem in problems for name in problem.columns}

    used: set[str] = set()
    for function in functions:
        if not function.data_name:
            function.bind(present, data_name)
        lacks_its_ground_truth = "ground_truth" in function.sources.values() and name_key("reward_model") not in present
        if why_no_answers and (function.needs_answer or lacks_its_ground_truth):
            raise why_no_answers
        missing = function.column_keys - present
        if missing:
            raise UserError(f"The reward {function.name} takes {min(missing)}, which is not a column of {data_name}.")
        used |= function.column_keys
    return Loaded(problems, present if why_no_answers else used)
