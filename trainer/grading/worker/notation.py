"""Brings the many ways to type an answer to one LaTeX spelling. Nothing that carries meaning is dropped.

Afterwards each word that was set upright stands alone in `\\text{}`, and each argument has its braces.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence

from .. import numbers
from . import brackets

_SIGNS = {
    "\N{MULTIPLICATION SIGN}": r"\times ", "·": r"\cdot ", "⋅": r"\cdot ", "÷": "/", "\N{FRACTION SLASH}": "/",
    "\N{EN DASH}": "-", "±": r"\pm ", "∓": r"\mp ", "√": " sqrt ", "∛": r"\sqrt[3]", "∞": r"\infty ", "°": r"^\circ ",
    "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "≈": r"\approx ", "∈": r"\in ", "\N{UNION}": r"\cup ", "∩": r"\cap ",
    "∅": r"\emptyset ", "\N{DOUBLE-STRUCK CAPITAL R}": r"\mathbb{R}", "∠": r"\angle ", "⟨": "(", "⟩": ")",
    "⌊": r"\lfloor ", "⌋": r"\rfloor ", "⌈": r"\lceil ", "⌉": r"\rceil ", "\N{PRIME}": "'", "…": r"\ldots ",
}  # fmt: skip
_SCALES = {"dozen": 12, "hundred": 100, "thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
_END = r"(?![a-zA-Z])"
_ARGUMENT = r"\s*(\\[a-zA-Z]+|[^\s\\{}])"

_SPELLINGS = [
    (r"(?<=\d)(?:,\\!\s*|\{,\})(?=\d{3}(?!\d))", ""),
    (rf"\\(?:left|right|[bB]igg?[lr]?){_END}\.?|\\(?:displaystyle|textstyle|limits){_END}|\\!|(?<!\\)\$", ""),
    (rf"(?<!\\)\\[,;: ]|~|\\q?quad{_END}", " "),
    (r"\\[dtc](frac|binom)", r"\\\1"),
    (rf"\\([lg])eq(?:slant)?{_END}", r"\\\1e"),
    (rf"\\neq{_END}|\\not\s*=", r"\\ne "),
    (rf"\\(pm|mp|in){_END}", r"\\\1 "),
    ("<=", r"\\le "),
    (">=", r"\\ge "),
    (rf"\\lt{_END}", "<"),
    (rf"\\gt{_END}", ">"),
    (rf"\\langle{_END}", "("),
    (rf"\\rangle{_END}", ")"),
    (rf"\\[lr]?vert{_END}", "|"),
    (rf"\\(?:c?dots[bcm]?){_END}|\.\.\.", r"\\ldots "),
    (r"(?<![\\a-zA-Z])([fgh])\s+\(", r"\1("),
    (r"\\varnothing|\\\{\s*\\\}", r"\\emptyset "),
    (r"\\var(epsilon|phi|theta)", r"\\\1"),
    (r"\^\s*\{?\\prime\}?", "'"),
    (r"(?<=[\w)])\*\*(?=[\w(-])", "^"),
    (r"\^\s*\{\s*\\circ\s*\}|\^\s*\\circ|\\(?:text)?degree", r"\\circ "),
    (r"\{\\rm\s+", r"\\text{"),
    (r"\\mathbb\s*\{?([A-Z])\}?", r"\\mathbb{\1}"),
]
_WORDS = [
    (rf"\\text\{{(and|or|sqrt|pi|sin|cos|tan|log|ln|exp|infinity|percent|{'|'.join(_SCALES)})\}}", r" \1 "),
    (rf"(?<![\\a-zA-Z])(?:[iI]nfinity|inf){_END}", r"\\infty "),
    (rf"(?<![\\a-zA-Z])(pi|sin|cos|tan|log|ln|exp){_END}", r"\\\1 "),
    (rf"(?<![\\a-zA-Z])sqrt{_END}\s*(\d+(?:\.\d+)?)", r"\\sqrt{\1}"),
    (rf"(?<![\\a-zA-Z])sqrt{_END}", r"\\sqrt "),
    (r"^(\d+)(?:th|\^?\{?\\text\{(?:st|nd|rd|th)\}\}?|(?<=1)st|(?<=2)nd|(?<=3)rd)$", r"\1"),
    (r"\s*(?:(?<!\\)%|\bpercent\b)", r"\\%"),
    *((rf"(?<=[\d}}])\s+{word}\b", rf"\\cdot {value} ") for word, value in _SCALES.items()),
]
_ARGUMENTS: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (rf"\\(frac|binom){_ARGUMENT}", r"\\\1{\2}"),
    (rf"(\\(?:frac|binom)\s*\{{(?:[^{{}}]|\{{[^{{}}]*\}})*\}}){_ARGUMENT}", r"\1{\2}"),
    (rf"(\\sqrt(?:\s*\[\w+\])?)\s*(\\pi{_END}|[a-zA-Z]|\d(?!\d))", r"\1{\2}"),
    (r"\s*([_^])\s*(-?\d+(?:\.\d+)?|-?[a-zA-Z]|\\text\{\w+\}|\\[a-zA-Z]+\b(?!\{))", r"\1{\2}"),
    (r"\s*([_^])\s*\{", r"\1{"),
    (r"(?<![\d.,])[1-9]\d{0,2}(?: +\d{3})+(?![\d/])", lambda found: found[0].replace(" ", "")),
    (r"(?<![\d.])\.(?=\d|\\overline)", "0."),
]


def _character(character: str) -> str:
    if character in _SIGNS or character.isascii():
        return _SIGNS.get(character, character)
    plain, name = unicodedata.normalize("NFKC", character), unicodedata.name(character, "")
    if name.startswith("VULGAR FRACTION"):
        return "\\frac{{{}}}{{{}}}".format(*plain.split("\N{FRACTION SLASH}"))
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(plain[0], "")):
        letter = greek[2].lower().replace("lamda", "lambda")
        return f"\\{letter if greek[1] == 'SMALL' else letter.title()} "
    return plain.replace("\N{MINUS SIGN}", "-")


def _from_unicode(text: str) -> str:
    text = re.sub("[⁰¹²³⁴-⁻ⁿ]+", r"^{\g<0>}", text)
    return "".join(map(_character, re.sub("[₀-₋]+", r"_{\g<0>}", text)))


def _rewrite_groups(text: str, opener: str, rewrite: Callable[[re.Match[str], str], str]) -> str:
    """Replaces each match of `opener`, which ends in a bracket, and all up to its partner. The innermost go first."""
    for found in reversed(list(re.finditer(opener, text))):
        end = brackets.closing(text, found.end() - 1)
        text = text[: found.start()] + rewrite(found, text[found.end() : end]) + text[end + 1 :]
    return text


def _upright(_: re.Match[str], content: str) -> str:
    return re.sub(r"\\text\{\w+\}|\\[a-zA-Z]+|([^\W\d_]+)", lambda w: rf"\text{{{w[1]}}}" if w[1] else w[0], content)


def _respell(text: str, rules: Sequence[tuple[str, str | Callable[[re.Match[str]], str]]]) -> str:
    for pattern, replacement in rules:
        text = re.sub(pattern, replacement, text)
    return text


def tidy(text: str) -> str:
    if r"\begin" not in text:
        text = re.sub(r"\\\\(?=[a-zA-Z]{2})", r"\\", text)  # escaped once too often
    text = _respell(_from_unicode(text), _SPELLINGS)
    text = _rewrite_groups(text, r"\\(?:mathbf|mathit|boldsymbol|bm)\s*\{", lambda _, content: f" {content} ")
    text = _rewrite_groups(text, r"\\(?:text(?:rm|bf|it|normal)?|mathrm|mbox)\s*\{", _upright)
    text = _respell(text, _WORDS)
    text = _rewrite_groups(text, r"(\^|\\sqrt(?:\[3\])?)\s*\(", lambda found, content: f"{found[1]}{{{content}}}")
    return " ".join(numbers.as_latex(_respell(text, _ARGUMENTS)).split())


def without_thousands_commas(text: str) -> str:
    """`x = 1,250` holds one number, and `(1,250)` two."""
    grouped = r"(?<![\d.,(\[])(?<!\\\{)[1-9]\d{0,2}(?:,\d{3})+(?![\d)\]]|,\S|\\\})"
    return re.sub(grouped, lambda found: found[0].replace(",", ""), text)
