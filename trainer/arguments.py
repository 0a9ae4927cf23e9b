"""This module turns a command's `key=value` arguments into checked settings, and lists the keys for `--help`."""

import difflib
import json
import re
import typing
from collections.abc import Iterable
from typing import Any, Literal

import pydantic
from pydantic_core import ErrorDetails

from .errors import UserError
from .settings import Settings, SomeSettings

_NAMES_IN_OTHER_TRAINERS = {"lr": "learning_rate", "epsilon": "eps", "dataset": "data", "max_steps": "steps"}
_SEVERAL_STOP_TEXTS = re.compile(r'(?s)\[(.+,.+|".+")\]')  # [INST] is one text.


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that names the nearest known word, or else all of them."""
    known = list(known)
    close = difflib.get_close_matches(_NAMES_IN_OTHER_TRAINERS.get(word, word), known, n=1, cutoff=0.5)
    return f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."


def _stop_texts(listed: str) -> Any:
    try:
        return json.loads(listed, strict=False)
    except ValueError:
        return [part.strip().strip("'\"") for part in listed[1:-1].split(",")]


def overrides(arguments: Iterable[str]) -> dict[str, Any]:
    """Returns the value of each key. Values stay text until `build` knows their type."""
    values: dict[str, Any] = {}
    for argument in arguments:
        key, _, value = argument.partition("=")
        values[key.lstrip("-").replace("-", "_")] = None if value == "null" else value
    if _SEVERAL_STOP_TEXTS.fullmatch(values.get("stop_text") or ""):
        values["stop_text"] = _stop_texts(values["stop_text"])
    return values


def _as_its_key_takes_it(kind: type[Settings], key: str, value: Any) -> Any:
    if key not in kind.model_fields:
        raise UserError(f"{key} is not a key. {suggestion(str(key), kind.model_fields)}")
    if not isinstance(value, str):
        return value
    form = typing.get_origin(kind.model_fields[key].annotation)
    if form is list:
        return [part.strip() for part in value.strip("[]").split(",") if part.strip()]
    if form is Literal or key == "objective":
        return value.strip().lower()
    return value


def _in_words(fault: ErrorDetails) -> str:
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if not fault["loc"]:
        return message
    key = ".".join(map(str, fault["loc"]))
    value = "missing" if fault["type"] == "missing" else repr(fault["input"])
    return f"{key} is {value}: {message}"


def build(kind: type[SomeSettings], values: dict[str, Any]) -> SomeSettings:
    """Returns the settings, or raises an error that names each bad key."""
    converted = {key: _as_its_key_takes_it(kind, key, value) for key, value in values.items()}
    try:
        return kind(**converted)
    except pydantic.ValidationError as error:
        raise UserError("; ".join(map(_in_words, error.errors())) + ".") from None


def describe(kind: type[Settings]) -> str:
    """Returns a line for each key, with its default and its meaning."""
    lines = []
    for key, default in kind.model_construct().model_dump().items():
        shown = "null" if default is None else str(default).lower().replace("'", "")
        lines.append(f"  {f'{key}={shown}':32}{kind.model_fields[key].description}")
    return "\n".join(lines)
