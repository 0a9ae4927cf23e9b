"""Equality of two LaTeX formulas: math-verify's, with exact numbers.

It rounds to six decimal places and drops tiny differences, so 1e-8 equals 3e-8 there. This replaces those two steps.
"""

import logging
from typing import Any

import sympy
from math_verify import LatexExtractionConfig, grader, parse, verify

MIN_DIGITS = 6  # significant digits that a decimal needs to stand for a value such as 1/3
MAX_GROWTH = 100_000  # the largest exponent, or argument of a factorial, that is worth computing

_library_numeric_eq, _library_symbolic_eq = grader.sympy_numeric_eq, grader.sympy_symbolic_eq


def _exact(formula: Any) -> Any:
    return formula.xreplace({number: sympy.Rational(str(number)) for number in formula.atoms(sympy.Float)})


def _places(value: Any) -> int | None:
    """The decimal places of a number that has finitely many."""
    if not value.is_Rational:
        return None
    twos, fives = (sympy.multiplicity(prime, value.q) for prime in (2, 5))
    return int(max(twos, fives)) if 2**twos * 5**fives == value.q else None


def _is_rounding(decimal: Any, value: Any) -> bool:
    places = _places(decimal)
    if not places or _places(value) is not None or abs(decimal) * 10**places < 10 ** (MIN_DIGITS - 1):
        return False
    return bool(abs(sympy.N(value - decimal, 30)) * 10**places <= 0.5)


def _numeric_eq(a: Any, b: Any, *precision: int) -> bool:
    if not all(isinstance(side, sympy.Expr) and not side.is_Matrix and side.doit().is_number for side in (a, b)):
        return bool(a.is_Matrix and _library_numeric_eq(a, b, *precision)) or (not a.is_Matrix and a == b)
    percents = [grader.get_pct_val(side) for side in (a, b)]
    if percents.count(None) == 1 and _numeric_eq(*(grader.get_pct_val(side, side) for side in (a, b))):
        return True  # 9% answers "what percentage?" as 9 does
    a, b = _exact(a).doit(), _exact(b).doit()
    if a == b or _is_rounding(a, b) or _is_rounding(b, a):
        return True
    try:  # a difference with no significant digit at 200 digits' precision is zero
        return bool((a - b).evalf(15, maxn=200, strict=True) == 0)
    except sympy.PrecisionExhausted:
        return bool((a - b).equals(0))


def _symbolic_eq(a: Any, b: Any) -> bool:
    """The parser guesses for each formula alone whether its symbols are real. Here a name means one thing in both."""
    symbols = sorted(a.free_symbols | b.free_symbols, key=lambda symbol: not symbol.is_real)
    meaning = {str(symbol): symbol for symbol in symbols} | {"i": sympy.I}
    shared = {symbol: meaning[str(symbol)] for symbol in symbols}
    return bool(_library_symbolic_eq(_exact(a).xreplace(shared), _exact(b).xreplace(shared)))


grader.sympy_numeric_eq, grader.sympy_symbolic_eq = _numeric_eq, _symbolic_eq
logging.disable(logging.WARNING)


def _explodes(formula: Any) -> bool:
    """Looks from the inside out, so that no tower is ever computed."""
    for part in sympy.postorder_traversal(formula):
        grows = isinstance(part, sympy.Pow | sympy.factorial) and part.is_number and part.args[0] not in (0, 1, -1)
        if grows and (size := abs(part.args[-1].evalf())).is_finite and size > MAX_GROWTH:
            return True
    return False


def _parse(text: str) -> list[Any]:
    """LaTeX only: math-verify's other reader hands text to `eval`."""
    boxed = rf"\boxed{{{' '.join(text.split())}}}"
    return list(parse(boxed, [LatexExtractionConfig(boxed_match_priority=0)], "first_match", "first_match", None))


def equal(given: str, gold: str) -> bool | None:
    """None if the given formula is too large to compute."""
    try:
        found, expected = _parse(given), _parse(gold)
        if any(_explodes(formula) for formula in found if isinstance(formula, sympy.Basic)):
            return True if str(found[0]) == str(expected[0]) else None
        return bool(verify(expected, found, timeout_seconds=None, raise_on_error=True))
    except (MemoryError, RecursionError):
        raise
    except Exception:  # sympy raises many kinds on a formula that means nothing
        return False
