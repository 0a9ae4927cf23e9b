"""Finds the final answer in a text, and takes off what only dresses it. All of it runs in linear time."""

import itertools
import re

from . import prose, reasoning, statements

_BRACES = re.compile(r"(?P<box>\\(?:boxed|fbox) ?\{)|\\.|[{}]", re.DOTALL)
_ANSWER_LINE = re.compile(r"\banswer[*_ ]{0,4}[:\uff1a][*_\s]*", re.IGNORECASE)
_ANSWER_TAG = re.compile(r"<(/?)answer>", re.IGNORECASE)
_OPEN_MARK = re.compile(r"(?i)<answer>|\banswer[*_ ]{0,4}:[*_\s]*\Z")
_EMPHASIS = re.compile(r"\*+|_+")
_DELIMITERS = re.compile(r"(?<!\\)(?:\$|\\[()\[\]])|^(?:\*{1,3}|`)|(?<![*^])(?:\*{1,3}|`)$")
_PLACEHOLDER = re.compile(
    r"(?:[\s.?_~{}\u2026]|\\[ ,;:!_]"
    r"|\\(?:q?quad|[lc]?dots|text|square|(?:[hv]?phantom|hspace)\{[^{}]*\}))*"
)
_MOST_ANSWER_LINES = 4  # that are passed over because they give no value
_MOST_NAMED_BOXES = 26
_WHOLLY_STYLED = re.compile(r"\\(?:text|textbf|mathbf|mathrm)\{([^{}]*)\}")


def _boxes(text: str) -> list[slice]:
    """Returns where the contents of the boxes lie, but for empty ones. Of nested boxes, the innermost counts."""
    found, opened = list[slice](), []
    for token in _BRACES.finditer(text):
        if token["box"] or token[0] == "{":
            opened.append(token.end() if token["box"] else 0)
        elif token[0] == "}" and opened and (start := opened.pop()) and (not found or start > found[-1].start):
            found.append(slice(start, token.start()))
    return [box for box in found if box.stop - box.start > 40 or not _PLACEHOLDER.fullmatch(text[box])]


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
    """Returns the tag with which a prompt ends, if that opens the reasoning or the answer."""
    found = re.search(r"(?i)(<answer>)\s*$", prompt)
    return found[1] if found else reasoning.mark_at_the_end(prompt)


def closing_part(text: str, stop: str) -> str:
    """As much of a stop text as closes a tag or a bracket that the text left open."""
    if tag := re.match(r"\s*</(\w+)>", stop):
        return tag[0] if text.lower().rfind(f"<{tag[1].lower()}>") > text.lower().rfind(tag[0].strip().lower()) else ""
    closer = re.match(r"\s*(?:\\?[)\]}]|\$)+", stop)
    is_open = sum(map(text.count, "([{")) > sum(map(text.count, ")]}")) or text.count("$") % 2
    return closer[0] if closer and is_open else ""


def last_tagged(text: str) -> slice | None:
    pairs = itertools.pairwise(_ANSWER_TAG.finditer(text))
    return [None, *(slice(a.end(), b.start()) for a, b in pairs if b[1] and not a[1])][-1]


def _answer_line(text: str, start: int) -> str:
    """The rest of the line, or a display that starts there. Markdown emphasis that is open at `start` is taken off."""
    rest = text[start:]
    if closer := {"\\[": "\\]", "$$": "$$"}.get(rest[:2]):
        return rest[:2] + rest[2:].partition(closer)[0]
    line, marks = rest.partition("\n")[0], _EMPHASIS.findall(text[:start].rpartition("\n")[2].removeprefix("* "))
    return re.sub(rf"{re.escape(marks[-1][:3])}(?![\w{{(\\])", "", line, count=1) if len(marks) % 2 else line


def _with_their_names(text: str, boxes: list[slice]) -> list[str]:
    """Returns the boxes' contents. If each has a name before it, as in `g(1) = \\boxed{5}`, it keeps that name."""
    contents = [text[box] for box in boxes]
    if not 1 < len(boxes) <= _MOST_NAMED_BOXES or any(re.search("[=,]", content) for content in contents):
        return contents
    names = [statements.name_before(text[: text.rindex("\\", 0, box.start)]) for box in boxes]
    if len(set(names) - {""}) < len(boxes):
        return contents
    return [f"{name} = {content}" for name, content in zip(names, contents, strict=True)]


def _is_cut_off(rest: str) -> bool:
    """Says whether a mark opens in the text after the last answer, and never closes."""
    return bool(_OPEN_MARK.search(rest) or _boxes(rest + "x" + "}" * rest.count("{")))


def _candidates_in(text: str, lines_to_pass_over: int = _MOST_ANSWER_LINES) -> list[str]:
    boxes, tagged = last_boxes(text), last_tagged(text)
    marks = [mark for mark in _ANSWER_LINE.finditer(text) if mark.end() < len(text)]
    start = marks[-1].end() if marks else 0
    if _is_cut_off(text[max(start, tagged.stop if tagged else 0, boxes[-1].stop if boxes else 0) :]):
        return []
    if tagged and tagged.stop >= max(start, boxes[-1].stop if boxes else 0):
        return _candidates_in(text[tagged]) or [text[tagged]]
    if boxes and boxes[-1].stop > start:
        return _with_their_names(text, boxes) + statements.alternatives(text[boxes[-1].stop + 1 :])
    if not marks:
        return []

    # A line that gives no value, such as "Final answer: as computed", leaves an earlier answer standing.
    line = _answer_line(text, start)
    if lines_to_pass_over and prose.is_a_remark(line, about=""):
        earlier = _candidates_in(text[: marks[-1].start()], lines_to_pass_over - 1)
        if earlier and prose.is_a_remark(line, about=earlier[-1]):
            return earlier
    return [line] if line else []


def candidates(response: str) -> list[str]:
    """Returns the last `Answer:` line or `<answer>` element outside the reasoning, or the last statement's boxes."""
    return _candidates_in(reasoning.outside(response))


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
