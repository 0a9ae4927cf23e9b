"""This module finds the prompt and the answer in one row."""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from ..errors import UserError
from . import chats, gold
from .cells import Cell, Row, as_text, cells_named, is_blank, members, name_key, native

PROMPTS = ("prompt", "problem", "question", "messages", "query", "instruction", "input")
ANSWERS = ("reward_model.ground_truth", "final_answer", "answer", "ground_truth", "expected_answer", "gold", "target")
_CONVERSATIONS = ("conversations", "conversation")  # These count only if no other column holds a prompt.
_SYSTEM = ("system", "system_prompt", "system_message")


@dataclasses.dataclass(frozen=True)
class Problem:
    prompt: str  # With messages, this is their contents, joined by blank lines.
    answer: str
    messages: list[dict[str, Any]] | None = dataclasses.field(default=None, hash=False)
    columns: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)  # for reward functions
    tools: list[dict[str, Any]] | None = dataclasses.field(default=None, hash=False)
    answer_cell: Cell | None = dataclasses.field(default=None, compare=False, repr=False)  # `answer` is from this.

    @property
    def prefill(self) -> str:
        """This is the start of the reply, which a last message of the assistant gives the model to continue."""
        if self.messages and self.messages[-1]["role"] == "assistant":
            return str(self.messages[-1]["content"])
        return ""


class EmptyAnswer(UserError):
    """A row has a prompt, and no answer."""


class _Candidate(NamedTuple):
    """Holds what one cell would give as the prompt or the answer."""

    name: str
    text: str
    messages: list[chats.Message] | None = None

    @property
    def without_spaces(self) -> str:
        return "".join(self.text.split())


@dataclasses.dataclass(frozen=True)
class Columns:
    """Says how rows are read. `prompt` and `answer` are the user's names for those two columns, if any."""

    prompt: str | None
    answer: str | None
    with_answers: bool = True  # Otherwise a row need have none.
    keeps: Callable[[str], bool] | None = None  # which columns go into `Problem.columns`
    skip_empty_answers: bool = False
    whole_prompts: bool = True
    mend_backslashes: bool = False

    @property
    def prompts(self) -> tuple[str, ...]:
        return (self.prompt,) if self.prompt else PROMPTS

    @property
    def answers(self) -> tuple[str, ...]:
        if not self.with_answers:
            return ()
        return (self.answer,) if self.answer else (*ANSWERS, "solution")

    def fit(self, header: list[str]) -> bool:
        keys = set(map(name_key, header))
        return all(keys & _column_keys(names) for names in (self.prompts, self.answers) if names)

    def reads(self, name: str) -> bool:
        return name_key(name) in _column_keys(self.prompts + self.answers)

    def listed_answer(self, row: Row) -> str | None:
        """Returns the answer's name, if it is a list of several."""
        cells = cells_named(row, self.answers)
        return cells[0].name if cells and len(members(cells[0].value)) > 1 else None

    def problem(self, row: Row) -> Problem | None:
        """Returns None for an empty row."""
        if all(map(is_blank, row.values())):
            return None
        if not self.with_answers:
            with contextlib.suppress(UserError):
                return dataclasses.replace(self, with_answers=True).problem(row)

        row = _with_its_answer_apart(row)
        prompt = self._prompt_in(row)
        answer, answer_cell = self._answer_in(row) if self.with_answers else ("", None)
        kept = {name: native(value) for name, value in row.items() if self.keeps(name)} if self.keeps else {}
        problem = Problem(prompt.text, answer, prompt.messages, kept, answer_cell=answer_cell)
        if _ends_with_a_whole_reply(problem):
            raise UserError(
                f"{prompt.name!r} ends with the assistant's turn, which would give the answer away; remove it. "
                "Only the start of a reply, such as <think>, can be continued."
            )
        return _with_system_and_tools(problem, row) if self.whole_prompts else problem

    def _prompt_in(self, row: Row) -> _Candidate:
        cells = cells_named(row, self.prompts)
        if not cells and not self.prompt:
            cells = cells_named(row, _CONVERSATIONS)
        candidates = [_as_a_prompt(cell, self.whole_prompts) for cell in cells]
        if not candidates or not candidates[0].text:
            raise UserError(f"{_is_missing('prompt', self.prompts, row)}; fill it in, or set prompt_column.")

        first, *others = candidates
        for other in others:
            if other.without_spaces not in first.without_spaces:  # A prompt may wrap the problem.
                raise _disagreement("prompt", first, other)
        return first

    def _answer_in(self, row: Row) -> tuple[str, Cell]:
        """Returns the gold answer, and the cell that it is from."""
        cells = cells_named(row, self.answers)
        cells = [cell for cell in cells if not gold.is_a_solution(cell)] or cells
        has_a_column = any(map(self._is_only_for_answers, row))
        try:
            candidates = [_Candidate(cell.name, gold.in_cell(cell, self.mend_backslashes)) for cell in cells]
        except gold.Unmarked:
            if not has_a_column:
                raise
            candidates = []  # The answer is empty, and the worked solution has no box to fall back on.

        if not candidates or not candidates[0].text:
            if has_a_column:
                raise EmptyAnswer(
                    "the answer is missing or empty; fill it in, or leave such rows out with skip_empty_answers=true."
                )
            advice = "fill it in, or set answer_column or skip_empty_answers=true"
            raise EmptyAnswer(f"{_is_missing('answer', self.answers, row)}; {advice}.")

        first, *others = candidates
        for other in others:
            if other.without_spaces != first.without_spaces:
                raise _disagreement("answer", first, other)
        return first.text, cells[0]

    def _is_only_for_answers(self, name: str) -> bool:
        known_names = (self.answer,) if self.answer else ANSWERS
        return any(name_key(name) == name_key(known.partition(".")[0]) for known in known_names)


def _column_keys(names: tuple[str, ...]) -> set[str]:
    """A text file may have a nested field in a column of its own, or inside its parent's."""
    keys = set()
    for name in names:
        without_an_index = re.sub(r"\.\d+$", "", name)
        parent = name.partition(".")[0]
        keys |= {name_key(name), name_key(without_an_index), name_key(parent)}
    return keys


def _is_missing(kind: str, names: tuple[str, ...], row: Row) -> str:
    return f"the {kind} is missing or empty. Looked for {', '.join(names)} among {', '.join(row)[:300]}"


def _disagreement(kind: str, first: _Candidate, other: _Candidate) -> UserError:
    return UserError(f"{first.name!r} and {other.name!r} differ; set {kind}_column to the one to use.")


def _with_its_answer_apart(row: Row) -> Row:
    """Open-Reasoner-Zero keeps the answer in a last turn of its own."""
    for name, turns in row.items():
        last = turns[-1] if isinstance(turns, list) and len(turns) > 1 else None
        if isinstance(last, dict) and "from" in last and last.get("ground_truth"):
            truth = last["ground_truth"]
            return {"ground_truth": truth.get("value") if isinstance(truth, dict) else truth, **row, name: turns[:-1]}
    return row


def _joined(name: str, messages: list[chats.Message]) -> str:
    return as_text(name, "\n\n".join(message["content"] for message in messages))


def _as_a_prompt(cell: Cell, whole: bool) -> _Candidate:
    value = chats.from_text(cell.name, cell.value) if whole else cell.value
    if not isinstance(value, list):
        return _Candidate(cell.name, as_text(cell.name, value))
    messages = chats.messages(cell.name, value, whole)
    return _Candidate(cell.name, _joined(cell.name, messages), messages)


def _ends_with_a_whole_reply(problem: Problem) -> bool:
    if not problem.messages or problem.messages[-1]["role"] != "assistant":
        return False
    return len(problem.messages) == 1 or chats.gives_the_answer_away(problem.prefill, problem.answer)


def _with_system_and_tools(problem: Problem, row: Row) -> Problem:
    """A system message among the problem's own takes the place of the column's."""
    messages = problem.messages or [{"role": "user", "content": problem.prompt}]
    for name, value in cells_named(row, _SYSTEM)[:1]:
        if isinstance(value, str) and messages[0]["role"] != "system":
            messages = [{"role": "system", "content": as_text(name, value)}, *messages]
            problem = dataclasses.replace(problem, prompt=_joined(name, messages), messages=messages)
    for name, value in cells_named(row, ("tools",))[:1]:
        problem = dataclasses.replace(problem, tools=chats.tools(name, value))
    return problem
