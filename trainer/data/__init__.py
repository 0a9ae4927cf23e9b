"""This package reads problems from files and from the hub."""

import os
import re
import warnings
from pathlib import Path

from ..errors import UserError
from . import chats, gold, tables, unread
from .cells import Row, Rows
from .problem import Columns, EmptyAnswer, Problem

__all__ = ["Problem", "load_problems"]

_HUB = re.compile(r"(?P<name>\w[\w.-]*/[\w.-]+)(?::(?:(?P<subset>[\w.-]+):)?(?P<split>\w+))?")
_TOTAL = re.compile(
    r"(?i)\W*(?:(?:grand|sub|overall)[ -]?)?(?:totals?|totale?|sum|summe|gesamt|count|average|avg|mean|合计|总计)"
    r"(?: (?:of )?(?:rows|problems|questions|answers|items|records|all))?\W*"
)
_SUFFIXES = {".json", ".jsonl", ".ndjson", ".csv", ".tsv", ".txt", ".parquet", ".arrow", ".xlsx", ".gz", ".zip"}


def load_problems(
    source: str | os.PathLike[str],
    *,
    prompt_column: str | None = None,
    answer_column: str | None = None,
    encoding: str | None = None,
    skip_empty_answers: bool = False,
    whole_prompts: bool = True,
    mend_backslashes: bool = False,
) -> list[Problem]:
    """Returns one problem for each row that is not empty, in order.

    Args:
        source: A JSONL, JSON, CSV, TSV, Parquet or Arrow file, a folder written by `save_to_disk`, or a hub data set
            as `owner/name[:[subset:]split]`.
        prompt_column: Where the usual names are missing or ambiguous. A dot goes into a nested field, or to a
            member of a list by its number.
        answer_column: Likewise.
        encoding: Of a text file that is not Unicode. By default that is read as cp1252, with a warning.
        skip_empty_answers: Leave out the rows that have no answer, with a warning that counts them.
        whole_prompts: Also read tool calls, the columns `tools` and `system`, and messages that are stored as text.
        mend_backslashes: Read a gold answer as LaTeX where JSON took its one backslash for an escape.

    Raises:
        ValueError: With the file, the row and the cause.
    """
    columns = Columns(
        prompt_column,
        answer_column,
        skip_empty_answers=skip_empty_answers,
        whole_prompts=whole_prompts,
        mend_backslashes=mend_backslashes,
    )
    return read(source, columns, encoding)


def read(source: str | os.PathLike[str], columns: Columns, encoding: str | None) -> list[Problem]:
    problems = []
    places_without_an_answer = []
    voiced = set()
    for place, row in _rows_of(source, columns, encoding):
        try:
            problem = columns.problem(row)
        except UserError as error:
            if isinstance(error, EmptyAnswer) and columns.skip_empty_answers:
                places_without_an_answer.append(place)
                continue
            raise UserError(f"{source}, {place}: {error}") from None
        if problem is None:
            continue
        problems.append(problem)
        for topic, doubt in _doubts(row, problem, columns).items():
            if topic not in voiced:
                voiced.add(topic)
                warnings.warn(f"{source}, {place}: {doubt}", stacklevel=2)

    _check_as_a_whole(source, problems, places_without_an_answer)
    return problems


def _rows_of(source: str | os.PathLike[str], columns: Columns, encoding: str | None) -> Rows:
    path = Path(source).expanduser()
    if path.is_file():
        return tables.read_file(path, columns, encoding)
    hub_name = _HUB.fullmatch(source) if isinstance(source, str) else None
    is_a_saved_data_set = (path / "state.json").exists() or (path / "dataset_dict.json").exists()
    if path.is_dir() and (is_a_saved_data_set or not hub_name):
        return tables.read_saved(path)
    if hub_name and path.suffix.lower() not in _SUFFIXES:
        return tables.read_hub(**hub_name.groupdict())
    raise UserError(f"{source} does not exist; name a file, or a hub data set as owner/name[:[subset:]split].")


def _doubts(row: Row, problem: Problem, columns: Columns) -> dict[str, str]:
    """Returns what the user should hear about this row, by topic. A file gets one warning on each topic."""
    doubts = {}
    for name, reason in unread.columns(row, problem.prompt).items():
        if not columns.reads(name):
            doubts[name] = f"the model will not see {name!r}, since {reason}"
    listed = columns.listed_answer(row)
    if listed:
        doubts["a listed answer"] = (
            f"{listed!r} is a list, and is read as one answer that needs all its parts. If they are alternatives, "
            f"set answer_column={listed}.0 to grade against the first."
        )
    if gold.is_a_sentence(problem.answer):
        doubts["a sentence"] = (
            f"the gold answer {problem.answer[:80]!r} is a sentence. The built-in grader rewards only a response whose "
            "marked answer says just that. Put the value in \\boxed{}, or set answer_column or a reward of your own."
        )
    if not chats.is_unfinished(problem.prefill):
        doubts["a prefill"] = f"the last message is the assistant's, so the model continues {problem.prefill[:60]!r}."
    return doubts


def _check_as_a_whole(source: object, problems: list[Problem], places_without_an_answer: list[str]) -> None:
    if not problems and places_without_an_answer:
        raise UserError(f"{source} holds no problems with an answer; set answer_column.")
    if not problems:
        raise UserError(f"{source} holds no problems.")
    if places_without_an_answer:
        count = len(places_without_an_answer)
        first = places_without_an_answer[0]
        warnings.warn(f"{source}: left out {count:,} problems with no answer, the first at {first}.", stacklevel=3)
    last = problems[-1].prompt
    if len(problems) > 1 and _TOTAL.fullmatch(last):
        doubt = f"the last problem is {last!r}, which looks like a total; if so, delete it"
        warnings.warn(f"{source}: {doubt}.", stacklevel=3)
