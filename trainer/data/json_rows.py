"""This module reads the rows of a JSON or JSON Lines file. Its numbers stay text."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import UserError
from .cells import Number, Rows

_BETWEEN_VALUES = re.compile(r"[\s\ufeff\x1a]*")  # Files that were joined may have a byte-order mark in the middle.


def read(path: Path, text: str) -> Rows:
    values = _top_level_values(path, text)
    first_two = list(itertools.islice(values, 2))
    records = _records_in(path, first_two[0][1]) if len(first_two) == 1 else None
    if records is None:
        rows = ((f"line {line}", value) for line, value in itertools.chain(first_two, values))
    else:
        rows = ((f"row {number}", record) for number, record in enumerate(records, 1))

    for place, row in rows:
        if _is_a_list_of_turns(row):
            row = {"conversations": row}
        if not isinstance(row, dict | None):
            raise UserError(f"{path}, {place}: {str(row)[:40]!r} is not an object with a prompt and an answer.")
        yield place, row or {}


def _object_without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    for key, value in pairs:
        if values[key] is not value and values[key] != value:
            raise ValueError(f"the key {key!r} has two values")
    return values


def _after_the_gap(text: str, position: int) -> int:
    gap = _BETWEEN_VALUES.match(text, position)
    return gap.end() if gap else position


def _top_level_values(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    """Yields each value with its line. JSON has one, and JSON Lines has many."""
    decoder = json.JSONDecoder(
        parse_int=Number,
        parse_float=Number,
        parse_constant=lambda word: None if word == "NaN" else Number(word),
        object_pairs_hook=_object_without_conflicts,
    )
    line = 1
    counted_up_to = 0
    start = _after_the_gap(text, 0)
    while start < len(text):
        line += text.count("\n", counted_up_to, start)
        counted_up_to = start
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise UserError(f"{path}, line {error.lineno}, column {error.colno}: not JSON ({error.msg}).") from None
        except (ValueError, RecursionError) as error:
            raise UserError(f"{path}, line {line}: {error}.") from None
        yield line, value
        start = _after_the_gap(text, end)


def _is_a_list_of_turns(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(turn, dict) and "from" in turn for turn in value)


def _is_a_list_of_rows(key: str, value: Any) -> bool:
    """Messages and tools are lists of objects too."""
    if key == "tools" or not isinstance(value, list) or not value or not isinstance(value[0], dict):
        return False
    return "role" not in value[0] and "from" not in value[0]


def _is_a_column_of_pandas(value: Any) -> bool:
    return isinstance(value, dict) and all(map(str.isdigit, value))


def _records_in(path: Path, value: Any) -> list[Any] | None:
    """Returns the rows of a value that holds many: a list, a list under one key, or pandas' table of columns."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else None

    keys = [key for key in value if _is_a_list_of_rows(key, value[key])]
    if len(keys) > 1:
        raise UserError(f"{path} has several lists of rows ({', '.join(keys)}); keep one in each file.")
    if keys:
        return list(value[keys[0]])

    if not value or not all(map(_is_a_column_of_pandas, value.values())):
        return None
    indices = dict.fromkeys(itertools.chain.from_iterable(value.values()))
    return [{name: column.get(index) for name, column in value.items()} for index in indices]
