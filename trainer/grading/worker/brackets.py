"""Cuts text apart outside its brackets. Any kind closes any other, as in `[2, 5)`."""

import re

_BRACKET = re.compile(r"(?P<open>\\\{|\\langle|\\begin(?=\{)|[({\[])|(?P<close>\\\}|\\rangle|\\end(?=\{)|[)}\]])|\\.")


def _depths(text: str) -> list[int]:
    """For each character, how many brackets are open after it."""
    depths, depth = list[int](), 0
    for found in _BRACKET.finditer(text):
        depths += [depth] * (found.end() - 1 - len(depths))
        depth += bool(found["open"]) - bool(found["close"])
        depths.append(depth)
    return depths + [depth] * (len(text) - len(depths))


def closing(text: str, start: int) -> int:
    """Where the bracket that opens at `start` closes."""
    return start + _depths(text[start:]).index(0)


def split(text: str, separator: str) -> tuple[list[str], list[str]]:
    """The parts, and the separators between them."""
    depths = _depths(text)
    cuts = [found for found in re.finditer(separator, text) if not depths[found.start()]]
    starts, ends = [0, *(cut.end() for cut in cuts)], [*(cut.start() for cut in cuts), len(text)]
    return [text[start:end].strip() for start, end in zip(starts, ends, strict=True)], [cut[0] for cut in cuts]


def enclosed(text: str) -> tuple[str, str]:
    """The pair of brackets around all of the text, if there is one, and what they hold."""
    found = re.fullmatch(r"(\\\{|[({\[])(.*?)(\\\}|[)}\]])", text)
    if not found or 0 in _depths(text)[found.end(1) - 1 : -1]:
        return "", text
    return found[1] + found[3], found[2].strip()
