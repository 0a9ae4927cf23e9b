"""Finds the final answer in a text, and takes off what only dresses it. All of it runs in linear time."""

import itertools
import re

_BRACES = re.compile(r"(?P<box>\\(?:boxed|fbox) ?\{)|\\.|[{}]", re.DOTALL)
_ANSWER_LINE = re.compile(r"\banswer[*_ ]{0,4}[:\uff1a][*_\s]*", re.IGNORECASE)
_DELIMITERS = re.compile(r"(?<!\\)(?:\$|\\[()\[\]])|\*\*$|^\*\*")
_WHOLLY_STYLED = re.compile(r"\\(?:text|textbf|mathbf|mathrm)\{([^{}]*)\}")


def last_box(text: str) -> slice | None:
    """Where the content of the last complete box lies; of nested boxes, the innermost."""
    found, opened = None, []
    for token in _BRACES.finditer(text):
        if token["box"] or token[0] == "{":
            opened.append(token.end() if token["box"] else 0)
        elif token[0] == "}" and opened and (start := opened.pop()) and (found is None or start > found.start):
            found = slice(start, token.start())
    return found


def final_answer(response: str) -> str:
    """The last box or `Answer:` line, whichever comes later; empty if there is neither."""
    box = last_box(response)
    start = max((mark.end() for mark in _ANSWER_LINE.finditer(response) if mark.end() < len(response)), default=0)
    if box and box.stop > start:
        return response[box]
    if not start:
        return ""
    rest = response[start:]
    closer = {"\\[": "\\]", "$$": "$$"}.get(rest[:2], "\n")
    return rest[:2] + rest[2:].partition(closer)[0] if closer != "\n" else rest.partition("\n")[0]


def bare(answer: str) -> str:
    """Without a box, maths delimiters, bold type or a full stop."""
    box = last_box(answer)
    answer = (answer[box] if box else answer).replace("$,$", ", ").replace("\u2212", "-")
    answer = _DELIMITERS.sub("", answer.strip().removesuffix(".")).strip()
    answer = answer if answer.endswith(("..", "\\right.")) else answer.removesuffix(".")
    styled = _WHOLLY_STYLED.fullmatch(answer)
    return styled[1].strip() if styled and not any(map(str.isalpha, styled[1])) else answer


def compact(answer: str) -> str:
    """Without white space, except where it keeps two numbers apart."""
    return re.sub(r"(?<![\d,]) | (?!\d)", "", " ".join(answer.split()))


def nesting(answer: str) -> int:
    return max(itertools.accumulate((c in "{([") - (c in "})]") for c in answer), default=0)
