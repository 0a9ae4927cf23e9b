"""This module finds a response's reasoning, in which nothing counts as its answer.

A model's own marks come from its chat template, as `Marks`. Without a template, a mark is known by its form: it is a
tag whose name speaks of thinking, or it opens a channel other than the final one.
"""

import re
from typing import NamedTuple

OPENING_TAG, CLOSING_TAG = "<think>", "</think>"

_MARK = re.compile(
    r"(?P<tag>[<\u25c1][/|\w:]{0,24}?(?i:think|thought|reasoning)[/|\w:]{0,24}[>\u25b7]|\[/?THINK\w{0,8}\])"
    r"|(?P<final><\|channel\|> ?final(?:<\|message\|>)?|<channel\|>|assistantfinal)"
    r"|(?P<channel><\|channel\|?>|\Aanalysis(?=[A-Z]))"
    r"|(?P<end><\|end\w{0,24}\|>)"
)
_SAYS_THAT_IT_CLOSES = re.compile(r"(?i)/|(?<![a-z])end")
_SPECIAL_TOKEN = re.compile(r"<\|\w{1,40}\|>")


class Marks(NamedTuple):
    """Holds what a chat template writes before and after the reasoning."""

    opening: str
    closing: str


def with_think_tags(text: str, marks: Marks | None) -> str:
    """Returns the text with `<think>` and `</think>` in the place of a model's own marks."""
    return text.replace(marks.closing, CLOSING_TAG).replace(marks.opening, OPENING_TAG) if marks else text


def _closes(mark: re.Match[str], opening: re.Match[str] | None) -> bool:
    if mark["end"]:  # The end of a message closes only reasoning that was a message of its own.
        return opening is not None and opening[0].startswith("<|")
    return bool(mark["final"] or (mark["tag"] and _SAYS_THAT_IT_CLOSES.search(mark[0])))


def _last_marks(text: str) -> tuple[int, re.Match[str] | None]:
    """Returns where the last closed reasoning ends, and the mark of any that is opened after it."""
    end, opening = 0, None
    for mark in _MARK.finditer(text):
        if _closes(mark, opening):
            end, opening = mark.end(), None
        elif not mark["end"]:
            opening = opening or mark
    return end, opening


def outside(response: str) -> str:
    """Returns what follows the last closed reasoning, up to any that stays open.

    A closing mark needs no opening one, since the prompt may hold that.
    """
    start, opening = _last_marks(response)
    return _SPECIAL_TOKEN.sub("\n", response[start : opening.start() if opening else None])


def left_open(text: str) -> str:
    """Returns the mark of the reasoning that this text ends in, or an empty text."""
    _, opening = _last_marks(text)
    return opening[0] if opening else ""


def mark_at_the_end(prompt: str) -> str:
    """Returns the opening mark with which a prompt ends, or an empty text. An earlier one may only be a mention."""
    marks = list(_MARK.finditer(prompt))
    return left_open(marks[-1][0]) if marks and not prompt[marks[-1].end() :].strip() else ""
