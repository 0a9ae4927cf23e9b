"""This module takes `for all m in N` off a formula. A standard set restricts nothing, where `for all x > 0` does."""

import re

_SETS = {"real": "R", "rational": "Q", "integer": "Z", "natural": "N", "complex": "C"}
_SIGNS = {"positive": "+", "nonnegative": "0"}

_FOR_ALL = r"(?:\\forall|\bfor(?: (?:all|every|any|each))?\b|\bwhere\b)"
_VARIABLES = r"(?P<variables>[a-z](?: ?, ?[a-z])*)\b"
_IN_WORDS = rf"(?:(?P<sign>positive|non-? ?negative) ?)?(?P<word>{'|'.join(_SETS)})s?(?: numbers?)?"
_IN_SYMBOLS = r"\\in ?(?:\\mathbb\{(?P<set>[NZQRC])\}|(?P<letter>[NZQRC]))(?P<mark>[_^](?:\{[^{}]*\}|[+*]))?"
_QUANTIFIER = rf"(?P<all>{_FOR_ALL})? ?(?:{_IN_WORDS})? ?(?:{_VARIABLES})? ?(?:{_IN_SYMBOLS})?"
_AT_THE_END = re.compile(rf"(?P<formula>.*?=.*?)(?:[,; ]+|(?=\\forall))(?P<open>\( ?)?{_QUANTIFIER}(?(open) ?\))")
_AT_THE_START = re.compile(rf"{_QUANTIFIER} ?[,:] ?(?P<formula>.*=.*)")
_ANY_CONSTANT = re.compile(
    r"(?:where ([a-z]) is an?y?(?: arbitrary| real)* (?:constant|number)"
    r"|for (?:some|any|a)(?: real)? constant ([a-z]))$"
)
_UPRIGHT_WORD = re.compile(
    rf"\\text\{{(for|all|every|any|each|where|is|an?|some|arbitrary|constant|positive|non|negative|nonnegative|numbers?"
    rf"|(?:{'|'.join(_SETS)})s?)\}}"
)


def _is_a_quantifier(found: re.Match[str]) -> bool:
    if found["all"]:
        return bool(found["word"] or found["set"] or found["letter"] or (found["variables"] and found["all"] != "for"))
    # Without "for all", another variable than the function's argument is a parameter, which only R leaves free.
    left_side = found["formula"].partition("=")[0]
    is_free = f"({found['variables']})" in left_side or (_domain(found) == "R" and "(" in left_side)
    return is_free and bool(found["variables"] and (found["set"] or found["letter"]))


def _domain(found: re.Match[str]) -> str | None:
    base = found["set"] or found["letter"] or _SETS.get(found["word"])
    sign = _SIGNS.get(re.sub("[- ]", "", found["sign"] or ""), "")
    mark = re.sub(r"[_^{} ]", "", found["mark"] or "")
    if mark not in ("", "+", "*", ">0", "0", r"\ge0"):
        return None
    name = (base or "") + (sign or {">0": "+", r"\ge0": "0"}.get(mark, mark))
    return "N" if name in ("Z+", "Z0", "N+", "N*", "N0") else name


def split(text: str) -> tuple[str, str]:
    """Returns the formula, and the set that it holds on. That is empty if the text names none."""
    if "=" not in text or not re.search(r"for|where|\\in", text):
        return text, ""
    plain = _ANY_CONSTANT.sub(r" \1\2 \\in R", " ".join(_UPRIGHT_WORD.sub(r" \1 ", text).split()))
    for pattern in (_AT_THE_END, _AT_THE_START):
        found = pattern.fullmatch(plain)
        if found and _is_a_quantifier(found) and (domain := _domain(found)) is not None:
            return found["formula"], domain
    return text, ""
