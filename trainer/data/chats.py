"""This module reads chat messages and tools, in the forms in which data sets store them."""

import re
from typing import Any

from ..errors import UserError
from ..grading import latex, reasoning
from .cells import as_text, is_blank, name_key, native, parsed

Message = dict[str, Any]

TEXT_ONLY = "tepo reads only text. To train on images, use PackedGRPOTrainer or verl's engine."

_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}
_ROLES |= {role: role for role in ("system", "user", "assistant", "tool")}
_OTHER_FIELDS = ("name", "tool_call_id", "reasoning_content", "reasoning", "thinking")  # that templates read
_STARTS_LIKE_MESSAGES = re.compile(r"""\s*\[\s*\{\s*["'](?:role|content|from)["']\s*:""")


def _is_a_message(turn: Any) -> bool:
    return isinstance(turn, dict) and ("role" in turn or {"from", "value"} <= turn.keys())


def from_text(name: str, value: Any) -> Any:
    """Returns the messages that a cell stores as text. Any other value is returned as it is."""
    if not isinstance(value, str) or not re.match(r"""\s*\[?\s*\{\s*["']""", value):
        return value
    stored = parsed(value)
    turns = stored if isinstance(stored, list) else [stored]
    if all(map(_is_a_message, turns)):
        return turns
    if stored is None and _STARTS_LIKE_MESSAGES.match(value) and re.search(r"""["'](role|value)["']\s*:""", value):
        as_text(name, value)  # This raises if the cause is the cell's length.
        raise UserError(
            f"{name!r} starts like a list of messages, but is not a whole one. Was the cell cut off? "
            "If the model should read it as it stands, set whole_prompts=false."
        )
    return value


def _from_sharegpt(turn: Any) -> Any:
    if not isinstance(turn, dict) or "role" in turn or not isinstance(turn.get("from"), str):
        return turn
    speaker = turn["from"]
    if name_key(speaker) not in _ROLES:  # A chat template might drop its turn in silence.
        raise UserError(f"a turn is from {speaker[:40]!r}, which is none of {', '.join(_ROLES)}.")
    return {"role": _ROLES[name_key(speaker)], "content": turn.get("value")}


def _text_of_a_part(name: str, part: Any) -> str:
    if isinstance(part, str):
        return part
    kind = str(part.get("type") or "text") if isinstance(part, dict) else type(part).__name__
    if "image" in kind:
        raise UserError(f"{name!r} has an image, but {TEXT_ONLY}")
    if not kind.endswith("text") or not isinstance(part.get("text"), str):
        raise UserError(f"{name!r} has a part of the type {kind[:40]!r} with no text, and tepo reads only text.")
    return str(part["text"])


def _content(name: str, content: Any, strip: bool) -> str:
    """Text parts are joined with nothing between them, as chat templates join them."""
    if isinstance(content, list):
        content = "".join(_text_of_a_part(name, part) for part in content)
    return as_text(name, "" if content is None else content, strip)


def _without_nulls(value: Any) -> Any:
    """Parquet gives each dict of a column the keys of all the others, with None for their values."""
    if isinstance(value, dict):
        return {key: _without_nulls(inner) for key, inner in value.items() if inner is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _functions(name: str, value: Any) -> list[dict[str, Any]]:
    """Reads tools or calls of tools. The list, or each member, may be stored as text."""
    stored = (parsed(value) if isinstance(value, str) else value) or [value]
    members = stored if isinstance(stored, list) else [stored]
    members = [parsed(member) if isinstance(member, str) else _without_nulls(member) for member in members]
    for member in members:
        function = member.get("function", member) if isinstance(member, dict) else None
        if not isinstance(function, dict) or not isinstance(function.get("name"), str):
            raise UserError(
                f"{name!r} is not a list of functions that each have a name. To ignore it, set whole_prompts=false."
            )
    return [native(member) for member in members]


def tools(name: str, value: Any) -> list[dict[str, Any]] | None:
    """Returns the tools in the form that chat templates take."""
    if is_blank(value) or (isinstance(value, str) and value.strip() in ("[]", "null")):
        return None
    return [tool if "function" in tool else {"type": "function", "function": tool} for tool in _functions(name, value)]


def _tool_call(call: dict[str, Any]) -> dict[str, Any]:
    """OpenAI stores the arguments as JSON, and chat templates take them as a dict."""
    if "function" not in call:
        own = {key: call[key] for key in ("name", "arguments") if key in call}
        call = {key: value for key, value in call.items() if key not in own} | {"function": own}
    arguments = call["function"].get("arguments") or {}
    stored = parsed(arguments) if isinstance(arguments, str) else None
    if isinstance(stored, dict):
        arguments = native(stored)
    return {"type": "function", **call, "function": {**call["function"], "arguments": arguments}}


def _message(name: str, turn: Message, is_last: bool, whole: bool) -> Message:
    role = as_text(name, turn["role"])
    is_a_prefill = is_last and role == "assistant"  # The model continues it, so its last space or line end matters.
    message: Message = {"role": role, "content": _content(name, turn.get("content"), strip=not is_a_prefill)}
    if whole:
        message |= {field: as_text(name, turn[field]) for field in _OTHER_FIELDS if not is_blank(turn.get(field))}
        if not is_blank(turn.get("tool_calls")):
            message["tool_calls"] = list(map(_tool_call, _functions(f"{name}.tool_calls", turn["tool_calls"])))
    return message


def messages(name: str, turns: list[Any], whole: bool) -> list[Message]:
    """Without `whole`, only each message's role and content are read."""
    turns = list(map(_from_sharegpt, turns))
    for turn in turns:
        has_a_role = isinstance(turn, dict) and turn.get("role") is not None
        if not has_a_role or (turn.get("content") is None and not (whole and turn.get("tool_calls"))):
            raise UserError(f"{name!r} is a list, but not of chat messages that each have a role and a content.")
    read = [_message(name, turn, place == len(turns), whole) for place, turn in enumerate(turns, 1)]
    if read[-1]["role"] == "assistant" and "tool_calls" in read[-1]:
        raise UserError(f"{name!r} ends with a call of a tool; add the tool's result, or remove the call.")
    return read


def is_unfinished(reply: str) -> bool:
    """Says whether a reply stops where no whole one could: in its reasoning, in a bracket, or before its point."""
    text = reply.rstrip()
    is_open = latex.open_tag(text) or reasoning.left_open(text) or text.count("{") > text.count("}")
    stops_before_its_point = text.endswith((":", ",", "=", "...", reasoning.CLOSING_TAG))
    return not text or bool(is_open) or stops_before_its_point or text.count("```") % 2 == 1


def gives_the_answer_away(reply: str, answer: str) -> bool:
    """Says whether a last message of the assistant is a whole reply, and no start of one for the model to continue."""
    if latex.final_answer(reply).strip():
        return True
    if is_unfinished(reply):
        return False
    has_the_answer = re.search(rf"(?i)(?<!\w){re.escape(latex.bare(answer))}(?!\w)", reply)
    return not answer or bool(has_the_answer) or any(map(str.isdigit, reply))
