"""This module reads the records of a JSON or JSON Lines file, and remembers the line on which each one starts."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .._encoding import encoding_of

_SPACE = re.compile(r"[\s\ufeff\x1a]*")  # Files that were joined may have a byte-order mark in the middle.
_DECODER = json.JSONDecoder(strict=False)  # A tab or a line break inside a string is only text.


class BadFile(Exception):
    """A user's file cannot be read. The message says where, and why."""


class Record(NamedTuple):
    where: str  # such as "rollouts.jsonl, line 7 (rollout 6)"
    value: Any


def _text_of(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise BadFile(f"{path} cannot be read: {error.strerror}.") from None
    encoding = encoding_of(data)
    if encoding is None:
        raise BadFile(f"{path} is not text that can be read; the file must be JSON or JSON Lines, saved as UTF-8.")
    return data.decode(encoding, errors="replace")  # A response may have been cut off inside a character.


def _is_a_chat(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict) and "role" in value[0]


def _after_space(text: str, position: int) -> int:
    match = _SPACE.match(text, position)
    return match.end() if match else position


def _values(text: str) -> Iterator[tuple[int, Any]]:
    """Yields each record with its offset. A list at the top holds records, unless it is one chat."""
    position = _after_space(text, 0)
    while position < len(text):
        value, end = _DECODER.raw_decode(text, position)
        if isinstance(value, list) and not _is_a_chat(value):
            for element in value:
                position = _after_space(text, position + 1)  # This steps over the bracket or a comma.
                yield position, element
                position = _after_space(text, _DECODER.raw_decode(text, position)[1])
        else:
            yield position, value
        position = _after_space(text, end)


def read_records(path: Path) -> list[Record]:
    text = _text_of(path).replace("\r\n", "\n").replace("\r", "\n")
    records: list[Record] = []
    line = 1
    counted_up_to = 0
    try:
        for offset, value in _values(text):
            line += text.count("\n", counted_up_to, offset)
            counted_up_to = offset
            records.append(Record(f"{path}, line {line} (rollout {len(records) + 1})", value))
    except json.JSONDecodeError as error:
        raise BadFile(f"{path}, line {_line_at_fault(text, error)}: this is not valid JSON ({error.msg}).") from None
    except (RecursionError, ValueError):
        raise BadFile(f"{path}, after line {line}: a value is nested too deeply, or a number is too long.") from None
    if not records:
        raise BadFile(f"{path} holds no rollouts.")
    return records


def _line_at_fault(text: str, error: json.JSONDecodeError) -> int:
    """A line of JSON Lines that was cut short upsets the parser only on a later line, so each is tried on its own."""
    for number, line in enumerate(text.split("\n")[: error.lineno], 1):
        try:
            json.loads(line.strip().lstrip("\ufeff") or "{}", strict=False)
        except json.JSONDecodeError:
            is_one_document = number == 1 and line.strip() in ("[", "{", "[{")
            return error.lineno if is_one_document else number
    return error.lineno
