"""Decimal numbers, read exactly however long they are."""

import re
from decimal import Decimal

_SEPARATOR = r"(?:,\\!|\{,\}|\\,|,)"
_NUMBER = re.compile(
    rf"(?P<digits>[-+]?(?:(?:[1-9]\d{{0,2}}(?:{_SEPARATOR}\d{{3}})+|\d+)(?:\.\d*)?|\.\d+))"
    r"(?:[eE](?P<e>[-+]?\d{1,6})| ?(?:\\times|\\cdot|\u00d7) ?10\^(?:\{(?P<braced>[-+]?\d{1,6})\}|(?P<digit>\d)))?",
    re.ASCII,
)
# `2e-1` in a formula is Euler's number; only a decimal point or an unsigned power makes it notation.
_E_NOTATION = re.compile(r"(?<![\w.])(\d+\.\d+(?=[eE][-+]?\d)|\d+(?=[eE]\d))[eE]\+?(-?\d+)")


def parse(text: str) -> Decimal | None:
    """The value of `025`, `-1,000.50`, `4.5e33` or `4.5\\times10^{33}`; None for anything that is not one number."""
    if not (number := _NUMBER.fullmatch(text)):
        return None
    exponent = number["e"] or number["braced"] or number["digit"] or 0
    return Decimal(f"{re.sub(_SEPARATOR, '', number['digits'])}e{exponent}")


def as_latex(text: str) -> str:
    """Rewrites `4.5e33`, which LaTeX reads as 4.5 times e times 33."""
    if (number := _NUMBER.fullmatch(text)) and number["e"]:
        return rf"{number['digits']} \times 10^{{{int(number['e'])}}}"
    return _E_NOTATION.sub(r"(\1 \\times 10^{\2})", text)
