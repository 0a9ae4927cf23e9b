"""Rewrites that bring an answer and the gold to one form, where that changes the meaning of neither."""

import re

from . import brackets, quantifiers, units

_DEFINITION = re.compile(r"([a-zA-Z])\(([a-z])\) ?=")
_LETTER = re.compile(r"\\(?:text|begin|end|operatorname)\{\w+\}|\\[a-zA-Z]+|_\{\w+\}|([a-zA-Z])")
_VECTOR = re.compile(r"\\begin\{([pb]matrix)\}(.*)\\end\{\1\}")
_LABELS = (list("abcdefgh"), ["i", "ii", "iii", "iv", "v", "vi"], list("12345678"))
_LABEL = r"(?:^|[,;] ?(?:and )?| and | )\(?(?:\\text\{)?(%s)\}?\)[ :]+"


def _unquantified(given: str, gold: str) -> tuple[str, str]:
    """Two formulas that are said to hold on different sets stay different."""
    (formula, domain), (gold_formula, gold_domain) = quantifiers.split(given), quantifiers.split(gold)
    if domain and gold_domain and domain != gold_domain:
        return given, gold
    return formula, gold_formula


def _renamed(given: str, gold: str) -> str:
    """f(t) = t^2 as f(x) = x^2, unless x already means something there."""
    mine, theirs = _DEFINITION.match(given), _DEFINITION.match(gold)
    if not (mine and theirs) or theirs[2] in _LETTER.findall(given) or mine[1] == mine[2]:
        return given
    return _LETTER.sub(lambda found: theirs[2] if found[1] == mine[2] else found[0], given)


def _as_a_tuple(text: str, other: str) -> str:
    """A matrix of one row or one column, where the other side is a tuple."""
    if not (vector := _VECTOR.fullmatch(text)) or brackets.enclosed(other)[0] != "()":
        return text
    rows = [row.split("&") for row in vector[2].split(r"\\") if row.strip()]
    is_a_vector = len(rows) == 1 or all(len(row) == 1 for row in rows)
    return f"({', '.join(cell.strip() for row in rows for cell in row)})" if is_a_vector else text


def _without_a_ranges_unit(given: str, gold: str) -> tuple[str, str]:
    """A unit may follow a whole interval, tuple or inequality."""
    (value, unit), (gold_value, gold_unit) = units.split(given), units.split(gold)
    is_a_range = re.fullmatch(r"[(\[].*,.*[)\]]|[^,]*(?:[<>]|\\[lg]e\b)[^,]*", value)
    return (value, gold_value) if is_a_range and (unit == gold_unit or not unit or not gold_unit) else (given, gold)


def aligned(given: str, gold: str) -> tuple[str, str]:
    given, gold = _without_a_ranges_unit(*_unquantified(given, gold))
    return _as_a_tuple(_renamed(given, gold), gold), _as_a_tuple(gold, given)


def labelled(text: str) -> list[str]:
    """The parts of `(a) 3, (b) 8`; none unless the labels count from their first."""
    for labels in _LABELS if ")" in text else ():
        before, *rest = re.split(_LABEL % "|".join(labels), text)
        if not before and len(rest) > 2 and rest[::2] == labels[: len(rest) // 2]:
            return [part.strip() for part in rest[1::2]]
    return []
