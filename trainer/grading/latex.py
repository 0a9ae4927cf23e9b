"""Finds the final answer in a text, and takes off what only dresses it. All of it runs in linear time."""

import itertools
import re

from . import statements

_BRACES = re.compile(r"(?P<box>\\(?:boxed|fbox) ?\{)|\\.|[{}]", re.DOTALL)
_ANSWER_LINE = re.compile(r"\banswer[*_ ]{0,4}[:\uff1a][*_\s]*", re.IGNORECASE)
_REASONING = re.compile(r"<(/?)(?:think|thinking|thought|reasoning)>", re.IGNORECASE)
_ANSWER_TAG = re.compile(r"<(/?)answer>", re.IGNORECASE)
_EMPHASIS = re.compile(r"\*+|_+")
_DELIMITERS = re.compile(r"(?<!\\)(?:\$|\\[()\[\]])|^(?:\*{1,3}|`)|(?<![*^])(?:\*{1,3}|`)$")
_WHOLLY_STYLED = re.compile(r"\\(?:text|textbf|mathbf|mathrm)\{([^{}]*)\}")


def _boxes(text: str) -> list[slice]:
    """Where the contents of the complete boxes lie; of nested boxes, the innermost."""
    found, opened = list[slice](), []
    for token in _BRACES.finditer(text):
        if token["box"] or token[0] == "{":
            opened.append(token.end() if token["box"] else 0)
        elif token[0] == "}" and opened and (start := opened.pop()) and (not found or start > found[-1].start):
            found.append(slice(start, token.start()))
    return found


def last_boxes(text: str) -> list[slice]:
    """Those of the last statement that has any."""
    boxes = _boxes(text)
    first = max(len(boxes) - 1, 0)

    def before(n: int) -> str:
        return text[boxes[n - 1].stop + 1 if n else 0 : boxes[n].start]

    while (
        first and statements.joins(before(first)) and not statements.lists_quantities(before(first - 1), before(first))
    ):
        first -= 1
    return boxes[first:]


def open_tag(prompt: str) -> str:
    found = re.search(rf"(?:{_REASONING.pattern}|{_ANSWER_TAG.pattern})\s*$", prompt, re.IGNORECASE)
    return found[0].strip() if found and "/" not in found[0] else ""


def closing_part(text: str, stop: str) -> str:
    """As much of a stop text as closes a tag or a bracket that the text left open."""
    if tag := re.match(r"\s*</(\w+)>", stop):
        return tag[0] if text.lower().rfind(f"<{tag[1].lower()}>") > text.lower().rfind(tag[0].strip().lower()) else ""
    closer = re.match(r"\s*(?:\\?[)\]}]|\$)+", stop)
    is_open = sum(map(text.count, "([{")) > sum(map(text.count, ")]}")) or text.count("$") % 2
    return closer[0] if closer and is_open else ""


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


def candidates(response: str) -> list[str]:
    """The last `Answer:` line or `<answer>` element outside the reasoning, or the boxes of the last statement."""
    text = _without_reasoning(response)
    boxes, tagged = last_boxes(text), _last_tagged(text)
    start = max((mark.end() for mark in _ANSWER_LINE.finditer(text) if mark.end() < len(text)), default=0)
    if tagged and tagged.stop >= max(start, boxes[-1].stop if boxes else 0):
        return candidates(text[tagged]) or [text[tagged]]
    line = _answer_line(text, start) if start else ""
    if boxes and (boxes[-1].stop > start or statements.points_back(line)):
        return [text[box] for box in boxes] + statements.alternatives(text[boxes[-1].stop + 1 :])
    return [line] if line else []


def final_answer(response: str) -> str:
    """Empty if there is none."""
    return ", ".join(candidates(response))


def bare(answer: str) -> str:
    """Without boxes, maths delimiters, bold type or a full stop."""
    answer = ", ".join(answer[box] for box in last_boxes(answer)) or answer
    answer = answer.replace("$,$", ", ").replace("\u2212", "-")
    answer = _DELIMITERS.sub("", answer.strip().removesuffix(".")).strip()
    answer = answer if answer.endswith(("..", "\\right.")) else answer.removesuffix(".")
    styled = _WHOLLY_STYLED.fullmatch(answer)
    return styled[1].strip() if styled and not any(map(str.isalpha, styled[1])) else answer


def compact(answer: str) -> str:
    """Without white space, except where it keeps two numbers apart."""
    return re.sub(r"(?<![\d,]) | (?!\d)", "", " ".join(answer.split()))


def nesting(answer: str) -> int:
    return max(itertools.accumulate((c in "{([") - (c in "})]") for c in answer), default=0)
