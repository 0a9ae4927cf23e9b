"""Finds the prompt and the answer in one row."""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Any

from ..errors import UserError
from ..grading import latex
from . import chats
from .cells import MAX_CHARACTERS, as_text, is_blank, name_key, native, parsed

PROMPTS = ("prompt", "problem", "question", "messages", "query", "instruction", "input")
ANSWERS = ("reward_model.ground_truth", "final_answer", "answer", "ground_truth", "expected_answer", "gold", "target")
_SYSTEM = ("system", "system_prompt", "system_message")


@dataclasses.dataclass(frozen=True)
class Problem:
    prompt: str  # with messages: their contents, joined by blank lines
    answer: str
    messages: list[dict[str, Any]] | None = dataclasses.field(default=None, hash=False)
    columns: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)  # for reward functions
    tools: list[dict[str, Any]] | None = dataclasses.field(default=None, hash=False)

    @property
    def prefill(self) -> str:
        """This is the start of the reply, which a last message of the assistant gives the model to continue."""
        if self.messages and self.messages[-1]["role"] == "assistant":
            return str(self.messages[-1]["content"])
        return ""


class EmptyAnswer(UserError):
    """A row has a prompt, and no answer."""


def _column_keys(names: tuple[str, ...]) -> set[str]:
    """A text file may have a nested field in a column of its own, or inside its parent's."""
    return {name_key(form) for name in names for form in (name, re.sub(r"\.\d+$", "", name), name.partition(".")[0])}


def _with_its_answer_apart(row: dict[str, Any]) -> dict[str, Any]:
    """Open-Reasoner-Zero keeps the answer in a last turn of its own."""
    for name, turns in row.items():
        if (
            isinstance(turns, list)
            and turns[1:]
            and isinstance(turns[-1], dict)
            and "from" in turns[-1]
            and turns[-1].get("ground_truth")
        ):
            truth = turns[-1]["ground_truth"]
            return {"ground_truth": truth.get("value") if isinstance(truth, dict) else truth, **row, name: turns[:-1]}
    return row


def _joined(name: str, messages: list[chats.Message]) -> str:
    return as_text(name, "\n\n".join(message["content"] for message in messages))


def _prompt(name: str, value: Any, whole: bool) -> tuple[str, list[chats.Message] | None]:
    value = chats.from_text(name, value) if whole else value
    if not isinstance(value, list):
        return as_text(name, value), None
    messages = chats.messages(name, value, whole)
    return _joined(name, messages), messages


def _with_system_and_tools(problem: Problem, row: dict[str, Any]) -> Problem:
    """A system message among the problem's own takes the place of the column's."""
    messages = problem.messages or [{"role": "user", "content": problem.prompt}]
    for name, value in _cells(row, _SYSTEM)[:1]:
        if isinstance(value, str) and messages[0]["role"] != "system":
            messages = [{"role": "system", "content": as_text(name, value)}, *messages]
            problem = dataclasses.replace(problem, prompt=_joined(name, messages), messages=messages)
    for name, value in _cells(row, ("tools",))[:1]:
        problem = dataclasses.replace(problem, tools=chats.tools(name, value))
    return problem


def _answer(name: str, value: Any) -> str:
    parts = [as_text(name, part) for part in (value if isinstance(value, list) else [value]) if not is_blank(part)]
    text = as_text(name, ", ".join(parts))
    if "####" in text:  # GSM8K's mark
        return text.rpartition("####")[2].strip()
    if name_key(name) != "solution":
        return text
    if boxes := latex.last_boxes(text):
        return ", ".join(text[box].strip() for box in boxes)
    if "\n" in text or len(text) > 80:
        raise UserError(f"there is no answer column, and {name!r} has no \\boxed{{}}; set answer_column.")
    return text


def _members(value: Any) -> list[Any]:
    """Of a list, or of the text that JSON or Python writes for a list of strings."""
    if isinstance(value, str) and re.match(r"""\[\s*["']""", value) and len(value) <= MAX_CHARACTERS:
        value = parsed(value)
    return value if isinstance(value, list) else []


def _cells(row: dict[str, Any], names: tuple[str, ...]) -> list[tuple[str, Any]]:
    """The cells that go by those names, in the names' order, whatever their letter case and spacing."""
    flat, numbered = list(row.items()), any(re.search(r"\.\d", name) for name in names)
    parents = {name_key(name.partition(".")[0]) for name in names if "." in name}
    for name, value in flat:  # grows as it goes
        if isinstance(value, str) and value.startswith("{") and name_key(name) in parents:
            value = parsed(value)
        fields = value.items() if isinstance(value, dict) else enumerate(_members(value)) if numbered else ()
        flat += [(f"{name}.{field}", inner) for field, inner in fields]
    keyed = [(name_key(name), name, value) for name, value in flat if not is_blank(value)]
    return [(name, value) for wanted in map(name_key, names) for key, name, value in keyed if key == wanted]


@dataclasses.dataclass(frozen=True)
class Columns:
    """The user's names for the two columns, if any."""

    prompt: str | None
    answer: str | None
    with_answers: bool = True  # or else a row need have none
    keeps: Callable[[str], bool] | None = None  # which columns go into `Problem.columns`
    skip_empty_answers: bool = False
    whole_prompts: bool = True

    @property
    def prompts(self) -> tuple[str, ...]:
        return (self.prompt,) if self.prompt else PROMPTS

    @property
    def answers(self) -> tuple[str, ...]:
        return () if not self.with_answers else (self.answer,) if self.answer else (*ANSWERS, "solution")

    def fit(self, header: list[str]) -> bool:
        keys = set(map(name_key, header))
        return all(keys & _column_keys(names) for names in (self.prompts, self.answers) if names)

    def reads(self, name: str) -> bool:
        return name_key(name) in _column_keys(self.prompts + self.answers)

    def _is_for_answers(self, name: str) -> bool:
        names = (known.partition(".")[0] for known in self.answers if known != "solution" or self.answer)
        return name_key(name) in map(name_key, names)

    def listed_answer(self, row: dict[str, Any]) -> str | None:
        """The answer's name, if it is a list of several."""
        return next((name for name, value in _cells(row, self.answers)[:1] if len(_members(value)) > 1), None)

    def problem(self, row: dict[str, Any]) -> Problem | None:
        """None for an empty row."""
        if all(map(is_blank, row.values())):
            return None
        if not self.with_answers:
            with contextlib.suppress(UserError):
                return dataclasses.replace(self, with_answers=True).problem(row)
        row = _with_its_answer_apart(row)
        cells = _cells(row, self.prompts) or _cells(row, () if self.prompt else ("conversations", "conversation"))
        prompts = [(name, *_prompt(name, value, self.whole_prompts)) for name, value in cells]
        cells = _cells(row, self.answers)
        cells = [cell for cell in cells if name_key(cell[0]) != "solution"] or cells
        has_a_column = any(map(self._is_for_answers, row))
        try:
            answers = [(name, _answer(name, value)) for name, value in cells]
        except UserError:
            if not (has_a_column and name_key(cells[0][0]) == "solution"):
                raise
            answers = []  # the worked solution has no box to fall back on
        if prompts and has_a_column and not (answers and answers[0][1]):
            raise EmptyAnswer(
                "the answer is missing or empty; fill it in, or leave such rows out with skip_empty_answers=true."
            )
        for kind, found, names in (("prompt", prompts, self.prompts), ("answer", answers, self.answers)):
            if names and (not found or not found[0][1]):
                raise (EmptyAnswer if kind == "answer" else UserError)(
                    f"the {kind} is missing or empty. Looked for {', '.join(names)} among {', '.join(row)[:300]}; "
                    f"fill it in, or set {kind}_column{' or skip_empty_answers=true' * (kind == 'answer')}."
                )
            for other in found[1:]:
                first, second = ("".join(cell[1].split()) for cell in (found[0], other))
                if not (second in first if kind == "prompt" else second == first):  # a prompt may wrap the problem
                    raise UserError(f"{found[0][0]!r} and {other[0]!r} differ; set {kind}_column to the one to use.")
        kept = {name: native(value) for name, value in row.items() if self.keeps(name)} if self.keeps else {}
        name, prompt, messages = prompts[0]
        problem = Problem(prompt, answers[0][1] if answers else "", messages, kept)
        ends_with_a_reply = messages is not None and messages[-1]["role"] == "assistant"
        if ends_with_a_reply and (
            len(messages or ()) == 1 or chats.gives_the_answer_away(problem.prefill, problem.answer)
        ):
            raise UserError(
                f"{name!r} ends with the assistant's turn, which would give the answer away; remove it. "
                "Only the start of a reply, such as <think>, can be continued."
            )
        return _with_system_and_tools(problem, row) if self.whole_prompts else problem
