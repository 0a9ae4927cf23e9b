"""This module finds the gold answer in its cell."""

import re
from collections.abc import Iterable

from ..errors import UserError
from ..grading import latex
from .cells import Cell, as_text, is_blank, members, name_key

_LONGEST_BARE_SOLUTION = 80  # characters

# JSON reads the start of \frac, \boxed, \times, \right or \neq as a control character, unless the backslash is doubled.
_LETTER_OF_AN_ESCAPE = {"\f": "f", "\b": "b", "\t": "t", "\r": "r", "\n": "n"}
_SWALLOWED_BACKSLASH = re.compile(
    r"[\f\x08][a-z]+|\t(?:imes|ext[a-z]*|heta|anh?|frac|au|riangle|ilde)\b"
    r"|\r(?:ight[a-z]*|ho|angle|ceil|floor)\b|\n(?:eq|abla|otin)\b|\A\nu\b"
)
_UPRIGHT_TEXT_OR_COMMAND = re.compile(r"\\(?:text[a-z]*|mathrm|mbox|operatorname) ?\{[^{}]*\}|\\[a-zA-Z]+")
_WORD = re.compile(r"(?<!\S)[A-Za-z][a-z]+(?=[\s.,:]|$)")


class Unmarked(UserError):
    """A worked solution has no marked answer."""


def is_a_solution(cell: Cell) -> bool:
    return name_key(cell.name) == "solution"


def _parts_of(cell: Cell) -> list[object]:
    return [part for part in members(cell.value) or [cell.value] if not is_blank(part)]


def in_cell(cell: Cell, mend_backslashes: bool) -> str:
    parts = _parts_of(cell)
    gold = _marked_in(cell, joined(cell.name, parts))

    # Only an escape that changes the gold matters. One elsewhere in a worked solution does no harm.
    swallowed = _SWALLOWED_BACKSLASH.search(" ".join(map(str, parts)))
    if swallowed:
        mended_parts = [_SWALLOWED_BACKSLASH.sub(_with_its_backslash, str(part)) for part in parts]
        mended = _marked_in(cell, joined(cell.name, mended_parts))
        if mended != gold and not mend_backslashes:
            command = _with_its_backslash(swallowed)
            raise UserError(
                f"{cell.name!r} has {command} with one backslash, so its {command[:2]} was read as an escape. "
                f"In JSON, write \\{command}, or set mend_backslashes=true."
            )
        gold = mended
    if gold is None:
        raise Unmarked(f"there is no answer column, and {cell.name!r} has no \\boxed{{}}; set answer_column.")
    return gold


def joined(name: str, parts: Iterable[object]) -> str:
    return as_text(name, ", ".join(as_text(name, part) for part in parts if not is_blank(part)))


def _with_its_backslash(swallowed: re.Match[str]) -> str:
    return f"\\{_LETTER_OF_AN_ESCAPE[swallowed[0][0]]}{swallowed[0][1:]}"


def in_boxes(text: str) -> str:
    return ", ".join(text[box].strip() for box in latex.last_boxes(text))


def _after_gsm8ks_mark(text: str) -> str | None:
    """A Markdown heading starts with the same mark. It has text under it, or it has words where a box has the value."""
    _, mark, rest = text.rpartition("####")
    line, _, below = rest.strip().partition("\n")
    has_words = re.search(r"(?<![\\A-Za-z])[A-Za-z]{3}", line) is not None
    if not mark or (has_words and (below or in_boxes(text))):
        return None
    return in_boxes(below) or line.strip()


def _marked_in(cell: Cell, text: str) -> str | None:
    """Returns None for a worked solution in which no answer is marked."""
    tagged = latex.last_tagged(text)
    if tagged:
        return in_boxes(text[tagged]) or text[tagged].strip()
    marked = _after_gsm8ks_mark(text)
    if marked is not None:
        return marked
    if not is_a_solution(cell) and "####" not in text:
        return text
    is_bare = "\n" not in text and len(text) <= _LONGEST_BARE_SOLUTION
    return in_boxes(text) or (text if is_bare or not is_a_solution(cell) else None)


def is_a_sentence(gold: str) -> bool:
    """Says whether the grader would hardly find a response equal to it."""
    words = _WORD.findall(_UPRIGHT_TEXT_OR_COMMAND.sub(" ", gold))
    return not in_boxes(gold) and len(words) >= (2 if gold.endswith(".") else 5)
