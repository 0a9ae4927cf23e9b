"""This module finds the columns that look like a part of the prompt, and that the model would not see."""

import re
from collections.abc import Iterator
from typing import Any

from .cells import is_blank, name_key, parsed
from .chats import TEXT_ONLY

_IMAGES = re.compile(r"(decoded)?(image|img|picture)s?(\d*|paths?|urls?|files?)")
_OTHER_MEDIA = re.compile(r"(audio|video)s?(\d*|paths?|urls?|files?)")
_TEXT = re.compile(
    r"(answer|multiple)?(choice|option)s?[a-j\d]?|op[a-e]|[a-e]|(candidate|ending|context|passage|document|paragraph)s?"
    r"|article|story|table|schema|history|functions|startercode"
)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str) and value.startswith(("[", "{")):
        value = parsed(value) or value
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _texts(inner)
    elif not is_blank(value):
        yield str(value).strip()


def columns(row: dict[str, Any], prompt: str) -> dict[str, str]:
    """Returns the names of such columns, each with the end of a sentence that says why the model does not see it."""
    reasons = {}
    for name, value in row.items():
        key = name_key(name)
        if _IMAGES.fullmatch(key) and not is_blank(value):
            reasons[name] = TEXT_ONLY
        elif _OTHER_MEDIA.fullmatch(key) and not is_blank(value):
            reasons[name] = "tepo reads only text."
        elif _TEXT.fullmatch(key) and any(text not in prompt for text in _texts(value)):
            reasons[name] = "only the prompt's own column is read. If the model needs more, write it into that column."
    return reasons
