"""Finds the prompt and the answer in one row."""

import ast
import contextlib
import dataclasses
import functools
import json
import math
import re
import warnings
from collections.abc import Callable
from typing import Any

from ..errors import UserError
from ..grading import latex

MAX_CHARACTERS = 100_000  # of a prompt or an answer; the longest in the paper's data sets has under 10,000
TEXT_ONLY = "tepo reads only text. To train on images, use PackedGRPOTrainer or verl's engine."

PROMPTS = ("prompt", "problem", "question", "messages", "query", "instruction", "input")
ANSWERS = ("reward_model.ground_truth", "final_answer", "answer", "ground_truth", "expected_answer", "gold", "target")
_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}
_ROLES |= {role: role for role in ("system", "user", "assistant", "tool")}


@dataclasses.dataclass(frozen=True)
class Problem:
    prompt: str  # with messages: their contents, joined by blank lines
    answer: str
    messages: list[dict[str, str]] | None = dataclasses.field(default=None, hash=False)
    columns: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False, repr=False)  # for reward functions


class EmptyAnswer(UserError):
    """A row has a prompt, and no answer."""


class Number(str):
    """A number in a JSON file. It stays text, so that an answer keeps its digits."""


@functools.lru_cache(1024)
def name_key(name: str) -> str:
    """Equal for names that differ only in letter case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name).casefold()


def _column_keys(names: tuple[str, ...]) -> set[str]:
    return {name_key(form) for name in names for form in (name, re.sub(r"\.\d+$", "", name))}


def _is_blank(value: Any) -> bool:
    if isinstance(value, float):
        return math.isnan(value)
    return not value.strip() if isinstance(value, str) else value is None or value in ([], {})


def _native(value: Any) -> Any:
    if isinstance(value, Number):
        return json.loads(value) if len(value) < 4000 else str(value)  # Python refuses longer integers
    if isinstance(value, dict):
        return {key: _native(inner) for key, inner in value.items()}
    return list(map(_native, value)) if isinstance(value, list) else value


def _text(name: str, value: Any) -> str:
    if isinstance(value, bytes):
        raise UserError(f"{name!r} holds bytes, not text.")
    if isinstance(value, dict | list):
        raise UserError(f"{name!r} is nested, not text; name the field inside it, as in '{name}.text'.")
    text = str(value)
    if len(text) > MAX_CHARACTERS:
        raise UserError(f"{name!r} has {len(text):,} characters, over the limit of {MAX_CHARACTERS:,}.")
    if broken := re.search("[\0\ud800-\udfff]", text):
        raise UserError(f"{name!r} holds {broken[0]!r}, which is not a character of text.")
    return re.sub(r"\r+\n?", "\n", text).strip()


def _as_a_message(turn: Any) -> Any:
    """ShareGPT's have `from` and `value`."""
    if not isinstance(turn, dict) or "role" in turn or not isinstance(speaker := turn.get("from"), str):
        return turn
    if name_key(speaker) not in _ROLES:  # a chat template might drop its turn in silence
        raise UserError(f"a turn is from {speaker[:40]!r}, which is none of {', '.join(_ROLES)}.")
    return {"role": _ROLES[name_key(speaker)], "content": turn.get("value")}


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


def _is_an_image(part: Any) -> bool:
    return isinstance(part, dict) and "image" in str(part.get("type"))


def column_with_images(row: dict[str, Any]) -> str | None:
    return next((name for name in row if is_for_images(name) and not _is_blank(row[name])), None)


def is_for_images(name: str) -> bool:
    return re.fullmatch(r"(decoded)?(image|img|picture)s?(\d*|paths?|urls?|files?)", name_key(name)) is not None


def _prompt(name: str, value: Any) -> tuple[str, list[dict[str, str]] | None]:
    if not isinstance(value, list):
        return _text(name, value), None
    value = list(map(_as_a_message, value))
    if not all(isinstance(turn, dict) and all(turn.get(f) is not None for f in ("role", "content")) for turn in value):
        raise UserError(f"{name!r} is a list, but not of chat messages that each have a role and a content.")
    if any(isinstance(turn["content"], list) and any(map(_is_an_image, turn["content"])) for turn in value):
        raise UserError(f"{name!r} has an image, but {TEXT_ONLY}")
    messages = [{field: _text(name, turn[field]) for field in ("role", "content")} for turn in value]
    if messages[-1]["role"] == "assistant":
        raise UserError(f"{name!r} ends with the assistant's turn, which would give the answer away; remove it.")
    return _text(name, "\n\n".join(turn["content"] for turn in messages)), messages


def _answer(name: str, value: Any) -> str:
    parts = [_text(name, part) for part in (value if isinstance(value, list) else [value]) if not _is_blank(part)]
    text = _text(name, ", ".join(parts))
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
        with (
            contextlib.suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")  # of escapes that Python does not know
            value = ast.literal_eval(value)
    return value if isinstance(value, list) else []


def _cells(row: dict[str, Any], names: tuple[str, ...]) -> list[tuple[str, Any]]:
    """The cells that go by those names, in the names' order, whatever their letter case and spacing."""
    flat, numbered = list(row.items()), any(re.search(r"\.\d", name) for name in names)
    for name, value in flat:  # grows as it goes
        fields = value.items() if isinstance(value, dict) else enumerate(_members(value)) if numbered else ()
        flat += [(f"{name}.{field}", inner) for field, inner in fields]
    keyed = [(name_key(name), name, value) for name, value in flat if not _is_blank(value)]
    return [(name, value) for wanted in map(name_key, names) for key, name, value in keyed if key == wanted]


@dataclasses.dataclass(frozen=True)
class Columns:
    """The user's names for the two columns, if any."""

    prompt: str | None
    answer: str | None
    with_answers: bool = True  # or else a row need have none
    keeps: Callable[[str], bool] | None = None  # which columns go into `Problem.columns`
    skip_empty_answers: bool = False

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
        if all(map(_is_blank, row.values())):
            return None
        if not self.with_answers:
            with contextlib.suppress(UserError):
                return dataclasses.replace(self, with_answers=True).problem(row)
        row = _with_its_answer_apart(row)
        cells = _cells(row, self.prompts) or _cells(row, () if self.prompt else ("conversations", "conversation"))
        prompts = [(name, *_prompt(name, value)) for name, value in cells]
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
        kept = {name: _native(value) for name, value in row.items() if self.keeps(name)} if self.keeps else {}
        return Problem(prompts[0][1], answers[0][1] if answers else "", prompts[0][2], kept)
