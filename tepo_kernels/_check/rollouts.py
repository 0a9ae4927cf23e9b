"""This module turns the records of a user's file into rollouts. It needs no model, so a bad file is refused at once."""

import ast
import contextlib
import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from .records import BadFile, Record, read_records

Message = dict[str, Any]


class Fields(NamedTuple):
    """Holds the names that the user gave for the fields of a record. None stands for the usual name."""

    messages: str | None = None
    prompt: str | None = None
    completion: str | None = None
    group: str | None = None
    reward: str | None = None


class Text(NamedTuple):
    prompt: str
    completion: str


class Chat(NamedTuple):
    messages: list[Message]
    trained_turns: list[int]  # the indices of the messages that the model wrote
    tools: list[Any] | None


class Rollout(NamedTuple):
    where: str
    content: Text | Chat
    group: str  # Rollouts of one group have equal strings.
    reward: float | None


def read_rollouts(path: Path, fields: Fields) -> list[Rollout]:
    rollouts = []
    for record in read_records(path):
        try:
            rollouts.append(_rollout(record, fields))
        except BadFile as error:
            raise BadFile(f"{record.where}: {error}") from None
    return rollouts


def _rollout(record: Record, fields: Fields) -> Rollout:
    value = {fields.messages or "messages": record.value} if isinstance(record.value, list) else record.value
    if not isinstance(value, dict):
        raise BadFile(f"a rollout must be an object, but this is {_shown(value)}.")
    for kind, name in fields._asdict().items():
        if name is not None and name not in value:
            raise BadFile(f"--{kind}-field is {name!r}, but the fields here are {_names(value)}.")

    content = _content(value, fields)
    group = value.get(fields.group or "group")
    if group is not None:
        key = f"named {_name_of_a_group(group)}"
    elif isinstance(content, Text):
        key = f"text {content.prompt}"
    else:
        key = f"chat {content.messages[: content.trained_turns[0]]}"
    reward_field = fields.reward or "reward"
    return Rollout(record.where, content, key, _reward(reward_field, value.get(reward_field)))


def _name_of_a_group(group: Any) -> str:
    """A table writes the same number as 1 or as 1.0, and perhaps as text."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", str(group).strip())


def _parsed(text: str) -> Any:
    """Returns the value that JSON or Python wrote as this text, or else the text. Nothing is executed."""
    for parse in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            return parse(text)
    return text


def _unless_stored_as_text(value: Any) -> Any:
    """Returns the messages that a field stores as text. Any other value is returned as it is."""
    stored = _parsed(value) if isinstance(value, str) and re.match(r"\s*\[\s*\{", value) else value
    is_a_chat = isinstance(stored, list) and all(isinstance(each, dict) and "role" in each for each in stored)
    return stored if is_a_chat else value


def _tools(value: Any) -> list[Any] | None:
    """The list, or each of its members, may be stored as text."""
    stored = _parsed(value) if isinstance(value, str) else value
    if not stored:
        return None
    listed = stored if isinstance(stored, list) else [stored]
    tools = [_parsed(tool) if isinstance(tool, str) else tool for tool in listed]
    if not all(isinstance(tool, dict) for tool in tools):
        raise BadFile(f"'tools' must be a list of objects, but it is {_shown(value)}.")
    return tools


def _content(record: dict[str, Any], fields: Fields) -> Text | Chat:
    messages_field = fields.messages or "messages"
    prompt_field = fields.prompt or "prompt"
    completion_field = fields.completion or "completion"
    record = {name: _unless_stored_as_text(value) for name, value in record.items()}
    tools = _tools(record.get("tools"))

    if record.get(messages_field) is not None and fields.prompt is None and fields.completion is None:
        return _chat([], _messages(messages_field, record[messages_field]), tools)
    prompt = record.get(prompt_field)
    completion = record.get(completion_field)
    if prompt is None or completion is None:
        raise BadFile(
            f"a rollout needs {messages_field!r}, or {prompt_field!r} and {completion_field!r}, but the fields here "
            f"are {_names(record)}. Name yours with --messages-field, or with --prompt-field and --completion-field."
        )

    for field, value in ((prompt_field, prompt), (completion_field, completion)):
        if not isinstance(value, str | list):
            raise BadFile(f"{field!r} must be a string or a list of messages, but it is {_shown(value)}.")
    if isinstance(prompt, str) and isinstance(completion, str):
        if not prompt:
            raise BadFile(f"{prompt_field!r} is empty.")
        return Text(_valid(prompt), _valid(completion))
    if isinstance(prompt, str):
        prompt = [{"role": "user", "content": prompt}]
    if isinstance(completion, str):
        completion = [{"role": "assistant", "content": completion}]
    return _chat(_messages(prompt_field, prompt), _messages(completion_field, completion), tools)


def _chat(prompt: list[Message], rest: list[Message], tools: list[Any] | None) -> Chat:
    """The assistant's messages in `prompt` are examples, which are not trained. Nor is a greeting that opens a chat."""
    messages = prompt + rest
    turns = [index for index in range(max(len(prompt), 1), len(messages)) if messages[index]["role"] == "assistant"]
    if not turns:
        raise BadFile("no message after the prompt has the role 'assistant', so there is nothing to train.")
    return Chat(messages, turns, tools)


def _messages(field: str, value: Any) -> list[Message]:
    if not isinstance(value, list):
        raise BadFile(f"{field!r} must be a list of messages, but it is {_shown(value)}.")
    messages = []
    for number, message in enumerate(value, 1):
        name = f"message {number} of {field!r}"
        if not isinstance(message, dict) or not isinstance(message.get("role"), str):
            raise BadFile(f"{name} must be an object with a 'role', but it is {_shown(message)}.")
        cleaned = {key: entry for key, entry in message.items() if entry not in (None, [])}
        cleaned["role"] = message["role"].strip().lower()
        cleaned["content"] = _text_in(name, message.get("content"))
        if isinstance(cleaned.get("tool_calls"), list):
            cleaned["tool_calls"] = [_with_parsed_arguments(call) for call in cleaned["tool_calls"]]
        messages.append(cleaned)
    return messages


def _text_in(name: str, content: Any) -> str:
    """Takes a message's content, which may be missing, a string, or a list of parts. A tool may return any JSON."""
    if content is None or isinstance(content, str):
        return _valid(content or "")
    is_a_list_of_parts = isinstance(content, list) and all(isinstance(p, dict) and "type" in p for p in content)
    if not is_a_list_of_parts:
        return _valid(json.dumps(content, ensure_ascii=False))
    for part in content:
        if not isinstance(part.get("text"), str):
            raise BadFile(f"{name} has a part of type {part['type']!r}, but only text can be counted.")
    return _valid("".join(part["text"] for part in content))


def _with_parsed_arguments(call: Any) -> Any:
    """OpenAI's form has the arguments as a string of JSON, where chat templates expect an object."""
    try:
        return call | {"function": call["function"] | {"arguments": json.loads(call["function"]["arguments"])}}
    except (KeyError, TypeError, ValueError):
        return call


def _reward(field: str, value: Any) -> float | None:
    if value is None or value == "":
        return None
    try:
        reward = float(value)
    except (TypeError, ValueError, OverflowError):
        reward = math.nan
    if not math.isfinite(reward):
        raise BadFile(f"{field!r} must be a finite number, but it is {_shown(value)}.")
    return reward


def _valid(text: str) -> str:
    """Replaces half of a surrogate pair, which a response that was cut off may end in, and no tokenizer takes."""
    return text.encode(errors="replace").decode()


def _names(record: dict[str, Any]) -> str:
    return ", ".join(repr(name) for name, value in record.items() if value is not None) or "none"


def _shown(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 40 else text[:40] + "..."
