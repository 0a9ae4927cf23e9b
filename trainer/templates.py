"""This module renders a chat template, and learns from it how its model writes a reply.

It knows no model's name. It renders made-up conversations, and reads what the template puts around their words.
"""

import datetime
import functools
import itertools
import json
import re
from typing import Any, NamedTuple

import jinja2

from .data.chats import Message
from .errors import UserError
from .grading import reasoning
from .settings import Settings
from .template_date import with_a_fixed_date

_QUESTION = "Qzquestion"
_THOUGHT = "Qzthought"
_REPLY = "Qzreply"
_NEXT = "Qznext"
_ASKED = {"role": "user", "content": _QUESTION}
_REPLIED = {"role": "assistant", "content": _REPLY}
_FIELDS_FOR_REASONING = ("reasoning_content", "thinking", "reasoning")
_MARK = r"<[^<>\s]+>|\[/?[A-Z_]+\]"


class EndOfTurn(NamedTuple):
    ids: list[int]
    texts: list[str]  # the marks for which the tokenizer has no single token


def _with_arguments_as_text(message: Message) -> Message:
    calls = []
    for call in message.get("tool_calls", ()):
        arguments = call["function"]["arguments"]
        text = arguments if isinstance(arguments, str) else json.dumps(arguments, ensure_ascii=False)
        calls.append({**call, "function": {**call["function"], "arguments": text}})
    return {**message, "tool_calls": calls} if calls else message


class Template:
    def __init__(self, tokenizer: Any, settings: Settings) -> None:
        self.tokenizer = tokenizer
        self.model = settings.model
        self.date = datetime.date.fromisoformat(settings.template_date or datetime.date.today().isoformat())
        self.options = {**(settings.chat_template_kwargs or {}), "tokenize": False}

        added = sorted(filter(str.strip, tokenizer.get_added_vocab()), key=len, reverse=True)
        self._mark = re.compile("|".join([*map(re.escape, added), _MARK]))

    def _render(self, messages: list[Message], tools: Any = None, for_a_reply: bool = False) -> str:
        options = self.options | {"add_generation_prompt": for_a_reply} | ({"tools": tools} if tools else {})
        options = with_a_fixed_date(self.tokenizer, options, self.date)
        try:
            return str(self.tokenizer.apply_chat_template(messages, **options))
        except TypeError:  # A few templates join the arguments of a call to their text as they are.
            return str(self.tokenizer.apply_chat_template(list(map(_with_arguments_as_text, messages)), **options))

    def _probe(self, messages: list[Message], tools: Any = None, for_a_reply: bool = False) -> str:
        """Returns an empty text if the template refuses these made-up messages."""
        try:
            return self._render(messages, tools, for_a_reply)
        except (jinja2.TemplateError, TypeError):
            return ""

    def prompt(self, messages: list[Message], tools: Any = None) -> str:
        """Returns the text that the model continues. A last message of the assistant is the start of its reply."""
        try:
            if messages[-1]["role"] == "assistant":
                text = self._with_a_prefill(messages[:-1], tools, messages[-1]["content"])
            else:
                text = self._render(messages, tools, for_a_reply=True)
        except (jinja2.TemplateError, TypeError) as error:
            roles = ", ".join(message["role"] for message in messages)
            raise UserError(f"The chat template of {self.model} refuses the roles {roles}: {error}") from None

        if tools and not self._shows_tools:
            raise self._leaves_out("tools")
        calls = [call for message in messages for call in message.get("tool_calls", ())]
        lacks_a_name = any(call["function"]["name"] not in text for call in calls)
        if lacks_a_name or (calls and tools and not self._shows_calls):
            raise self._leaves_out("tool calls")
        return text

    def _leaves_out(self, what: str) -> UserError:
        return UserError(
            f"The problems have {what}, which the chat template of {self.model} leaves out. "
            "Use a model that knows tools, or set whole_prompts=false to train without them."
        )

    def _with_a_prefill(self, messages: list[Message], tools: Any, prefill: str) -> str:
        start = self._render(messages, tools, for_a_reply=True)
        mark = self._mark.match(prefill.lstrip())
        if not mark:
            before, reply, _ = self._render([*messages, _REPLIED], tools).rpartition(_REPLY)
            return (before if reply else start) + prefill

        # The prefill has its own opening mark, which takes the place of any that the template writes.
        header = self._generation_prompt
        if mark[0] in header and start.endswith(header):
            start = start[: start.rindex(mark[0])]
        return start.removesuffix(reasoning.CLOSING_TAG) + prefill.lstrip()

    @functools.cached_property
    def _generation_prompt(self) -> str:
        """This is all that follows the user's words."""
        return self._probe([_ASKED], for_a_reply=True).partition(_QUESTION)[2]

    @functools.cached_property
    def _shows_tools(self) -> bool:
        parameters = {"type": "object", "properties": {"x": {"type": "string", "description": "x"}}, "required": []}
        tool = {"type": "function", "function": {"name": _NEXT, "description": "x", "parameters": parameters}}
        return _NEXT in self._probe([_ASKED], [tool], for_a_reply=True)

    @functools.cached_property
    def _shows_calls(self) -> bool:
        call = {"id": "a" * 9, "type": "function", "function": {"name": "f", "arguments": {"x": _NEXT}}}
        text = self._probe([_ASKED, {"role": "assistant", "content": "", "tool_calls": [call]}])
        return not text or _NEXT in text

    @functools.cached_property
    def reasoning_marks(self) -> reasoning.Marks | None:
        """This is None if the template has no field for reasoning."""
        probes = (self._probe([_ASKED, {**_REPLIED, field: _THOUGHT}]) for field in _FIELDS_FOR_REASONING)
        text = next((text for text in probes if _THOUGHT in text), "")
        around_the_thought = re.search(f"(?s){_QUESTION}(.*){_THOUGHT}(.*){_REPLY}", text)
        if not around_the_thought:
            return None
        before, after = around_the_thought.groups()

        # The opening is what the model must write itself. If the prompt has it all, it is the prompt's last mark.
        mark_or_character = re.compile(rf"(?s){self._mark.pattern}|.")
        units = mark_or_character.findall(before)
        pairs = zip(units, mark_or_character.findall(self._generation_prompt), strict=False)
        given = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
        opening = "".join(units[given:]).strip() or "".join(self._mark.findall(before)[-1:])
        closing = after.strip()
        return reasoning.Marks(opening, closing) if opening and closing and opening != closing else None

    @functools.cached_property
    def end_of_turn(self) -> EndOfTurn:
        """These are the first marks after a reply, where it ends the conversation and where the user goes on.

        A mark that also stands between the reasoning and the reply ends only a part of the turn.
        """
        inside_a_turn = self.reasoning_marks.closing if self.reasoning_marks else ""
        at_the_end = self._probe([_ASKED, _REPLIED]).partition(_REPLY)[2]
        going_on = self._probe([_ASKED, _REPLIED, {"role": "user", "content": _NEXT}])
        between = going_on.partition(_REPLY)[2].partition(_NEXT)[0] if _NEXT in going_on else ""

        ends = [mark for mark in self._mark.findall(at_the_end) if mark not in inside_a_turn][:1]
        ends += [mark for mark in self._mark.findall(between)[:1] if mark not in inside_a_turn]
        if not ends and re.search(r"\n\W*\w", between):  # A template of plain text names the next speaker.
            ends = [between.rstrip()]

        ids = {mark: self.tokenizer(mark, add_special_tokens=False)["input_ids"] for mark in ends}
        return EndOfTurn(
            ids=[tokens[0] for tokens in ids.values() if len(tokens) == 1],
            texts=[mark for mark, tokens in ids.items() if len(tokens) > 1],
        )
