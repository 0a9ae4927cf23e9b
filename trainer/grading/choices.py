"""This module reads the answer to a multiple-choice question, such as `(B) 12`."""

import re
from typing import NamedTuple

from . import prose

_STYLE = re.compile(r"\\(?:text|textbf|textrm|mathbf|mathrm)\s*\{([^{}]*)\}")
_SPACE = re.compile(r"\\[ ,;:!]|\\q?quad\b|~|\*\*")
_CHOICE = re.compile(
    r"(?s)(?:(?i:option|choice) )?"
    r"(?:\( ?(?P<enclosed>[A-J]) ?\)[.:]?|(?P<marked>[A-J])[.:)]|(?P<bare>[A-J])$)"
    r"(?:$|(?: |(?<=\))(?=[\d\\]))(?P<text>.+))"
)
_ANOTHER_LETTER = re.compile(
    r"\( ?[A-J] ?\)|(?<![\w\\(])[A-H][):]|(?<![\w\\])[A-H]\. "
    r"|(?:^|[,;/&] ?|\b(?i:or|and|option|choice|maybe|perhaps|is|be) )[A-H]\b(?! (?!or\b|and\b)[a-z])"
)
_IS_NO_TEXT_OF_AN_OPTION = re.compile(
    r"(?i)^(?:[,;:/+*^=]|\\(?:cdot|times)|\(?(?:or|and|is|was|if|unless|maybe|perhaps)\b)"
)


class Choice(NamedTuple):
    letter: str
    text: str  # It is empty if the letter stands alone.


def read(answer: str) -> Choice | None:
    """Returns None if the answer is no option, or if it offers a second one."""
    if len(answer) > prose.MAX_LENGTH:
        return None
    plain = " ".join(_SPACE.sub(" ", _STYLE.sub(r"\1", answer)).split())
    if not (found := _CHOICE.fullmatch(plain)):
        return None
    text = found["text"] or ""
    if _ANOTHER_LETTER.search(text) or _IS_NO_TEXT_OF_AN_OPTION.search(text):
        return None
    return Choice(found["enclosed"] or found["marked"] or found["bare"], text)
