"""Equations and inequalities, and the sets of numbers that inequalities and intervals both describe."""

import functools
import re
from typing import Any

import sympy

from . import brackets, formulas

SIGN = r"[=<>]|\\(?:le|ge|ne)(?![a-zA-Z])"
_MIRRORED = {"=": "=", r"\ne": r"\ne", "<": ">", ">": "<", r"\le": r"\ge", r"\ge": r"\le"}
_OPERATIONS = {
    r"\bor\b|\\cup": sympy.Union,
    r"\band\b|\\cap": sympy.Intersection,
    r"\\setminus|\\backslash|(?<=\\mathbb\{R\}) ?-": sympy.Complement,
}


class _NoRegion(Exception):
    pass


def _number(text: str) -> Any:
    if (found := formulas.value(text)) is None or found.is_Matrix:
        raise _NoRegion
    return found


def _links(text: str) -> list[tuple[str, Any]]:
    """Each link of a chain such as `a < b <= c`, as its sign and the difference of its sides."""
    sides, signs = brackets.split(text, SIGN)
    return [(sign, _number(left) - _number(right)) for sign, left, right in zip(signs, sides, sides[1:], strict=False)]


def _same_link(a: tuple[str, Any], b: tuple[str, Any]) -> bool:
    factor = sympy.simplify(a[1] / b[1])
    if not (a[1].free_symbols and factor.is_number and factor.is_real and factor.is_nonzero):
        return False
    return a[0] == (b[0] if factor > 0 else _MIRRORED[b[0]])


def same_relation(given: str, gold: str) -> bool:
    """Whether each link is a multiple of the other's, read from either end."""
    try:
        a, b = _links(given), _links(gold)
    except _NoRegion:
        return False
    return len(a) == len(b) > 0 and any(all(map(_same_link, a, order)) for order in (b, b[::-1]))


def _bounded(sign: str, bound: Any) -> Any:
    """The x with `x sign bound`."""
    if sign in ("=", r"\ne"):
        return sympy.FiniteSet(bound) if sign == "=" else sympy.Reals - sympy.FiniteSet(bound)
    ends = (-sympy.oo, bound) if sign in ("<", r"\le") else (bound, sympy.oo)
    return sympy.Interval(*ends, sign in "<>", sign in "<>")


def _solutions(sides: list[str], signs: list[str], names: set[str]) -> Any:
    places = [at for at in ([1] if len(sides) == 3 else [0, 1]) if re.fullmatch(formulas.NAME, sides[at])]
    if len(sides) > 3 or len(places) != 1:
        raise _NoRegion
    (at,) = places
    names.add(formulas.spelling(sides[at]))
    links = [(_MIRRORED[signs[0]], sides[0])] * at + [(signs[-1], sides[-1])] * (at < len(signs))
    if any(_number(side).has(_number(sides[at])) for _, side in links):
        raise _NoRegion
    return sympy.Intersection(*(_bounded(sign, _number(side)) for sign, side in links))


def _region(text: str, names: set[str]) -> Any:
    """Adds the variables that it speaks of to `names`."""
    for separator, operation in _OPERATIONS.items():
        if len(parts := brackets.split(text, separator)[0]) > 1:
            return functools.reduce(operation, (_region(part, names) for part in parts))
    if member := re.fullmatch(rf"({formulas.NAME}) ?\\in\b(.+)", text):
        names.add(formulas.spelling(member[1]))
        return _region(member[2].strip(), names)
    if (chain := brackets.split(text, SIGN))[1]:
        return _solutions(*chain, names)
    if text == r"\mathbb{R}":
        return sympy.Interval(-sympy.oo, sympy.oo)
    pair, inside = brackets.enclosed(text)
    if pair == r"\{\}" and (rule := re.fullmatch(r"[a-z] ?(?:\\in ?\\mathbb\{R\} ?)?(?:\||:|\\mid)(.+)", inside)):
        return _region(rule[1].strip(), names)
    numbers = list(map(_number, brackets.split(inside, ",")[0]))
    if pair == r"\{\}":
        return sympy.FiniteSet(*numbers)
    if pair not in ("()", "(]", "[)", "[]") or len(numbers) != 2 or (numbers[1] - numbers[0]).is_extended_negative:
        raise _NoRegion
    return sympy.Interval(*numbers, pair[0] == "(", pair[1] == ")")


def _same_set(a: Any, b: Any) -> bool:
    if isinstance(a, sympy.Expr) and isinstance(b, sympy.Expr):
        return formulas.same(a, b)
    if not a.args or not b.args:
        return bool(a == b)
    kinds = {sympy.Interval if isinstance(side, sympy.Interval) else type(side) for side in (a, b)}
    return len(kinds) == 1 and len(a.args) == len(b.args) and all(map(_same_set, a.args, b.args))


def same_region(given: str, gold: str) -> bool:
    """Whether both describe one set of values, of at most one variable, that is not empty."""
    names = set[str]()
    try:
        a, b = _region(given, names), _region(gold, names)
    except (_NoRegion, TypeError, ValueError):  # sympy refuses bounds that are not real
        return False
    return len(names) <= 1 and not a.is_empty and _same_set(a, b)
