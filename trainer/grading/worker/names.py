"""This module knows the names that values are given, as in `[ABC] = 9`, and the order in which names stand."""

import itertools
import re

from . import formulas

_FIGURE = r"(?:[A-Z](?: ?[A-Z])+|\[[A-Z ]+\]|\|[A-Z ]+\|)"  # a segment, or an area
_RATIO_OF_FIGURES = rf"\\frac\{{{_FIGURE}\}}\{{{_FIGURE}\}}|{_FIGURE} ?[:/] ?{_FIGURE}"
_SIMPLE = rf"(?:\\Delta ?)?(?:{formulas.NAME})|[A-Z] ?[A-Z]+|[a-zA-Z]{{4,}}|(?:\\text\{{\w+\}} ?)+|{_RATIO_OF_FIGURES}"
_NAME = re.compile(rf"(?:{_SIMPLE})?|\((?:(?:{_SIMPLE}), ?)+(?:{_SIMPLE})\)")

_COMMAND_OR_WORD = re.compile(r"\\text\{\w+\}|\\[a-zA-Z]+")
_OF_POINTS_OR_EVENTS = re.compile(
    r"[A-Z]{2}|\\(?:angle|triangle)|(?:[A-Z]|\\text\{\w+\}) ?[(\[]|\\(?:sin|cos|tan|det) ?\(?[A-Z]"
)
_BINDS_ITS_VARIABLE = re.compile(r"\\(?:lim|sum|prod|int|max|min|sup|inf)(?![a-zA-Z])")
_NUMBER = re.compile(r"(-?\d+)")


def is_a_name(text: str) -> bool:
    """Says whether the left side of an equation only names its value. That of `x^2 + y^2 = 4` does more."""
    if text in ("e", r"\pi"):
        return False
    if _NAME.fullmatch(text) or _BINDS_ITS_VARIABLE.match(text):
        return True
    has_an_unknown = re.search("[a-z]", _COMMAND_OR_WORD.sub("", text))
    return not has_an_unknown and _OF_POINTS_OR_EVENTS.search(text) is not None


def are_of_one_unknown(names: list[str]) -> bool:
    """Says whether values with these names may stand in any order, as those of x, or of x_1 and x_2, may."""
    distinct = set(names) - {""}
    if len(distinct) < 2:
        return True
    stems, _, subscripts = zip(*(name.partition("_") for name in distinct), strict=True)
    counted = [set(map(str, range(first, first + len(distinct)))) for first in (0, 1)]
    return len(set(stems)) == 1 and set(subscripts) in (*counted, {"+", "-"})


def usual_order(names: list[str]) -> list[int]:
    """Returns the places of these names, in the order in which a bare list would give their values.

    Neighbours in the alphabet go by the alphabet, and names such as g(1) and g(2) go by their numbers. Any others
    stay as they were written.
    """
    places = list(range(len(names)))
    if len(set(names)) < len(names):
        return places
    if all(len(name) == 1 for name in names):
        are_neighbours = all(ord(b) - ord(a) == 1 for a, b in itertools.pairwise(sorted(names)))
        return sorted(places, key=lambda place: names[place]) if are_neighbours else places
    if len({_NUMBER.sub("#", name) for name in names}) == 1:
        return sorted(places, key=lambda place: list(map(int, _NUMBER.findall(names[place]))))
    return places
