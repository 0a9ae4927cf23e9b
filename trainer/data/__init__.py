"""Reads problems from files and from the hub."""

import os
import re
import warnings
from pathlib import Path

from ..errors import UserError
from . import tables
from .problem import TEXT_ONLY, Columns, EmptyAnswer, Problem, column_with_images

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

    Raises:
        ValueError: With the file, the row and the cause.
    """
    return read(source, Columns(prompt_column, answer_column, skip_empty_answers=skip_empty_answers), encoding)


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
    problems, listed, empty = list[Problem](), None, list[str]()
    image_column = None
    for place, row in rows:
        if not image_column and (image_column := column_with_images(row)):
            warnings.warn(
                f"{source}, {place}: the model will not see {image_column!r}, since {TEXT_ONLY}", stacklevel=2
            )
        try:
            problem = columns.problem(row)
        except UserError as error:
            if isinstance(error, EmptyAnswer) and columns.skip_empty_answers:
                empty.append(place)
                continue
            raise UserError(f"{source}, {place}: {error}") from None
        problems += [problem] if problem else []
        if not listed and (listed := columns.listed_answer(row)):
            warnings.warn(
                f"{source}, {place}: {listed!r} is a list, and is read as one answer that needs all its parts. If they "
                f"are alternatives, set answer_column={listed}.0 to grade against the first.",
                stacklevel=2,
            )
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
