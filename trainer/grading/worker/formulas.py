"""One formula's exact value, by math-verify's parser, and whether two are equal.

The parser guesses freely: it adds adjacent numbers, folds letter case, and drops a transposition or a number's
subscript. So it gets no letters, only opaque variables, and it multiplies whatever stands side by side.
"""

import functools
import re
from fractions import Fraction
from typing import Any

import sympy
from latex2sympy2_extended.latex2sympy2 import _Latex2Sympy
from math_verify.grader import sympy_symbolic_eq

MIN_DIGITS = 6  # significant digits that a decimal needs to stand for a value such as 1/3
MAX_GROWTH = 100_000  # the largest exponent, or argument of a factorial, that is worth computing

_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|upsilon|phi|chi|psi|omega"
    "|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega|hbar|ell"
)
_GROUP = r"\{(?:[^{}]|\{[^{}]*\})*\}"
_MARKS = rf"'*(?:_{_GROUP})?'*"
_LETTER = rf"(?:\\(?:{_GREEK})(?![a-zA-Z])|\\(?:text|d?dot|hat|bar|overline|vec|tilde|mathcal){_GROUP}|[a-zA-Z])"
_NOT_A_CONSTANT = r"(?!(?:[ei]|\\pi|\\text\{[ei]\})(?![_']))"
# A variable, a function's value such as f(x) or I(0), a derivative, or a figure. n(n+1) is a product.
NAME = (
    rf"\\frac\{{(?:d|\\text\{{d\}}|\\partial)(?:\^\{{\d\}})? ?{_LETTER}{_MARKS}\}}"
    rf"\{{(?:d|\\text\{{d\}}|\\partial)[^+-]+?\}}+?"
    rf"|(?:m ?)?\\(?:angle|triangle)(?: ?[A-Z]{_MARKS})+|[fgh]{_MARKS}\([^()]*\)"
    rf"|{_NOT_A_CONSTANT}{_LETTER}{_MARKS}\([\w, ]+\)|{_LETTER}{_MARKS}"
)
_NAME_OR_COMMAND = re.compile(rf"(?P<name>{NAME})|\\(?:begin|end|operatorname)\{{\w+\}}|\\[a-zA-Z]+|\\.")
_MIXED = re.compile(r"(?<![\d.])(\d+)(?: ?\\frac\{(\d+)\}\{(\d+)\}| (\d+)/(\d+)(?![\d.^]))")
_REPEATING = re.compile(r"(\d+\.(\d*))\\(?:overline|bar)\{(\d+)\}")
_AMBIGUOUS = re.compile(r"[\d.] [\d.]|\.\d*\.|!!|'|[\d|]_|[:;&=<>]|\\(?:approx|in|pm|variable)\b")
_CONSTANTS = {"e": sympy.E, "i": sympy.I, r"\pi": sympy.pi}


class TooLarge(Exception):
    """Not worth computing."""


class _Parser(_Latex2Sympy):
    def create_symbol(self, text: str, enforce_case: bool = False) -> Any:
        name = bytes.fromhex(text[1:]).decode()
        return _CONSTANTS.get(name) or sympy.Symbol(name, real=True)

    def parse_number(self, text: str) -> Any:
        return sympy.Rational(Fraction(text))

    def convert_postfix_list(self, arr: list[Any], i: int = 0) -> Any:
        factors = [self.convert_postfix(part) for part in arr]
        if len(factors) > 1 and any(factor == 0 for factor in factors):
            raise ValueError("words beside a zero, such as `not 0`, are no product")
        return functools.reduce(lambda a, b: a * b if a.is_Matrix or b.is_Matrix else self.mul_flat(a, b), factors)


def spelling(name: str) -> str:
    """Equal for names that differ only in their type face or spacing."""
    return re.sub(r"\\text(?=\{)|\\(?=min|max)|[{} ]", "", name)


def _variable(found: re.Match[str]) -> str:
    return rf"\variable{{v{spelling(found[0]).encode().hex()}}}" if found["name"] else found[0]


def _mixed(found: re.Match[str]) -> str:
    whole, top, bottom = (int(part) for part in found.groups() if part)
    if top >= bottom:
        raise ValueError("neither a mixed number nor clearly a product")
    return rf"({whole}+\frac{{{top}}}{{{bottom}}})"


def _repeating(found: re.Match[str]) -> str:
    return rf"({found[1]}0+\frac{{{found[3]}}}{{{'9' * len(found[3])}{'0' * len(found[2])}}})"


def _explodes(formula: Any) -> bool:
    """Looks from the inside out, so that no tower is ever computed."""
    for part in sympy.postorder_traversal(formula):
        grows = isinstance(part, sympy.Pow | sympy.factorial) and part.is_number and part.args[0] not in (0, 1, -1)
        if grows and (size := abs(part.args[-1].evalf())).is_finite and size > MAX_GROWTH:
            return True
    return False


@functools.lru_cache(256)
def value(text: str) -> Any:
    """A number, an expression or a matrix; None if the text is no formula, or could mean two things."""
    try:
        is_matrix, has_angles = r"\begin" in text, re.search(r"\\(?:sin|cos|tan|cot|sec|csc)", text)
        text = _REPEATING.sub(_repeating, _MIXED.sub(_mixed, text))
        text = re.sub(r"([\d.]+) ?\\circ", r"\\frac{\1\\pi}{180}" if has_angles else r"\1", text)
        text = re.sub(r"([\d.]+) ?\\%", r"\\frac{\1}{100}", text)
        bare = _NAME_OR_COMMAND.sub(lambda found: "x" if found["name"] else found[0], text)
        if _AMBIGUOUS.search(re.sub(r"\\(?:sum|prod)_\{x ?=", "", bare.replace("&", "+") if is_matrix else bare)):
            return None
        found = _Parser().parse(_NAME_OR_COMMAND.sub(_variable, text))
    except (MemoryError, RecursionError):
        raise
    except Exception:  # the parser raises the base class
        return None
    if not isinstance(found, sympy.Expr | sympy.MatrixBase):
        return None
    if any(map(_explodes, found if isinstance(found, sympy.MatrixBase) else [found])):
        raise TooLarge
    found = found.doit()
    return None if found.has(sympy.nan, sympy.zoo) else found


def _places(number: Any) -> int | None:
    """The decimal places of a number that has finitely many."""
    if not number.is_Rational:
        return None
    twos, fives = (sympy.multiplicity(prime, number.q) for prime in (2, 5))
    return int(max(twos, fives)) if 2**twos * 5**fives == number.q else None


def _is_rounding(decimal: Any, number: Any) -> bool:
    places = _places(decimal)
    if not places or _places(number) is not None or abs(decimal) * 10**places < 10 ** (MIN_DIGITS - 1):
        return False
    return bool(abs(sympy.N(number - decimal, 30)) * 10**places <= 0.5)


def same(a: Any, b: Any, *, rounded: bool = False) -> bool:
    """Whether two values are equal. With `rounded`, `a` may be a correct rounding of `b`, or `b` of `a`."""
    if a is None or b is None or a.is_Matrix != b.is_Matrix:
        return False
    if a.is_Matrix:
        return a.shape == b.shape and all(same(x, y, rounded=rounded) for x, y in zip(a, b, strict=True))
    if a == b or a.is_infinite or b.is_infinite:
        return bool(a == b)
    if not (a.is_number and b.is_number):
        return bool(sympy_symbolic_eq(a, b))
    if rounded and (_is_rounding(a, b) or _is_rounding(b, a)):
        return True
    try:  # a difference with no significant digit at 200 digits' precision is zero
        return bool((a - b).evalf(15, maxn=200, strict=True) == 0)
    except sympy.PrecisionExhausted:
        return bool((a - b).equals(0))


def equal(given: str, gold: str) -> bool:
    """Only a number that is written as a decimal can be a rounding."""
    return same(value(given), value(gold), rounded=bool(re.search(r"\d\.\d", f"{given} {gold}")))
