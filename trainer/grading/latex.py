"""Finds the final answer in a text, and takes off what only dresses it. All of it runs in linear time."""

import itertools
import re

_BRACES = re.compile(r"(?P<box>\\(?:boxed|fbox) ?\{)|\\.|[{}]", re.DOTALL)
_ANSWER_LINE = re.compile(r"\banswer[*_ ]{0,4}[:\uff1a][*_\s]*", re.IGNORECASE)
_REASONING = re.compile(r"<(/?)(?:think|thinking|thought|reasoning)>", re.IGNORECASE)
_ANSWER_TAG = re.compile(r"<(/?)answer>", re.IGNORECASE)
_EMPHASIS = re.compile(r"\*+|_+")
_DELIMITERS = re.compile(r"(?<!\\)(?:\$|\\[()\[\]])|^(?:\*{1,3}|`)|(?<![*^])(?:\*{1,3}|`)$")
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


def _without_reasoning(response: str) -> str:
    """What follows the last closed reasoning, up to any that stays open. The prompt may hold the opening tag."""
    start = max((tag.end() for tag in _REASONING.finditer(response) if tag[1]), default=0)
    unclosed = _REASONING.search(response, start)
    return response[start : unclosed.start() if unclosed else None]


def _last_tagged(text: str) -> slice | None:
    pairs = itertools.pairwise(_ANSWER_TAG.finditer(text))
    return [None, *(slice(a.end(), b.start()) for a, b in pairs if b[1] and not a[1])][-1]


def _answer_line(text: str, start: int) -> str:
    """The rest of the line, or a display that starts there. Markdown emphasis that is open at `start` is taken off."""
    rest = text[start:]
    if closer := {"\\[": "\\]", "$$": "$$"}.get(rest[:2]):
        return rest[:2] + rest[2:].partition(closer)[0]
    line, marks = rest.partition("\n")[0], _EMPHASIS.findall(text[:start].rpartition("\n")[2].removeprefix("* "))
    return re.sub(rf"{re.escape(marks[-1][:3])}(?![\w{{(\\])", "", line, count=1) if len(marks) % 2 else line


def final_answer(response: str) -> str:
    """The last box, `Answer:` line or `<answer>` element outside the reasoning; empty if there is none."""
    text = _without_reasoning(response)
    box, tagged = last_box(text), _last_tagged(text)
    start = max((mark.end() for mark in _ANSWER_LINE.finditer(text) if mark.end() < len(text)), default=0)
    if tagged and tagged.stop >= max(start, box.stop if box else 0):
        return final_answer(text[tagged]) or text[tagged]
    if box and box.stop > start:
        return text[box]
    return _answer_line(text, start) if start else ""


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
