"""Reads problems from files and from the hub."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

from ..errors import UserError
from . import chats, tables, unread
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
) -> list[Problem]:
    """One problem for each row that is not empty, in order.

    Args:
        source: A JSONL, JSON, CSV, TSV, Parquet or Arrow file, a folder written by `save_to_disk`, or a hub data set
            as `owner/name[:[subset:]split]`.
        prompt_column: Where the usual names are missing or ambiguous. A dot goes into a nested field, or to a
            member of a list by its number.
        answer_column: Likewise.
        encoding: Of a text file that is not Unicode. By default it is guessed, with a warning.
        skip_empty_answers: Leave out the rows that have no answer, with a warning that counts them.
        whole_prompts: Also read tool calls, the columns `tools` and `system`, and messages that are stored as text.

    Raises:
        ValueError: With the file, the row and the cause.
    """
    columns = Columns(prompt_column, answer_column, skip_empty_answers=skip_empty_answers, whole_prompts=whole_prompts)
    return read(source, columns, encoding)


def _doubts(row: dict[str, Any], problem: Problem, columns: Columns) -> dict[str, str]:
    """Returns what the user should hear about this row. A file gets one warning for each key."""
    found = {
        name: f"the model will not see {name!r}, since {reason}"
        for name, reason in unread.columns(row, problem.prompt).items()
        if not columns.reads(name)
    }
    if listed := columns.listed_answer(row):
        found["a listed answer"] = (
            f"{listed!r} is a list, and is read as one answer that needs all its parts. If they are alternatives, "
            f"set answer_column={listed}.0 to grade against the first."
        )
    if not chats.is_unfinished(problem.prefill):
        found["a prefill"] = f"the last message is the assistant's, so the model continues {problem.prefill[:60]!r}."
    return found


def read(source: str | os.PathLike[str], columns: Columns, encoding: str | None) -> list[Problem]:
    path = Path(source).expanduser()
    hub = _HUB.fullmatch(source) if isinstance(source, str) else None
    if path.is_file():
        rows = tables.read_file(path, columns, encoding)
    elif path.is_dir() and (not hub or (path / "state.json").exists() or (path / "dataset_dict.json").exists()):
        rows = tables.read_saved(path)
    elif hub and path.suffix.lower() not in _SUFFIXES:
        rows = tables.read_hub(**hub.groupdict())
    else:
        raise UserError(f"{source} does not exist; name a file, or a hub data set as owner/name[:[subset:]split].")
    problems, empty, warned = list[Problem](), list[str](), set[str]()
    for place, row in rows:
        try:
            problem = columns.problem(row)
        except UserError as error:
            if isinstance(error, EmptyAnswer) and columns.skip_empty_answers:
                empty.append(place)
                continue
            raise UserError(f"{source}, {place}: {error}") from None
        if problem is None:
            continue
        problems.append(problem)
        for key, doubt in _doubts(row, problem, columns).items():
            if key not in warned:
                warned.add(key)
                warnings.warn(f"{source}, {place}: {doubt}", stacklevel=2)
    if not problems:
        raise UserError(f"{source} holds no problems{' with an answer; set answer_column' * bool(empty)}.")
    if empty:
        warnings.warn(
            f"{source}: left out {len(empty):,} problems with no answer, the first at {empty[0]}.", stacklevel=2
        )
    if len(problems) > 1 and _TOTAL.fullmatch(last := problems[-1].prompt):
        warnings.warn(
            f"{source}: the last problem is {last!r}, which looks like a total; if so, delete it.", stacklevel=2
        )
    return problems
