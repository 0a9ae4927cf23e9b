"""This module turns rollouts into rows of token ids, with the model's own tokenizer and chat template."""

import bisect
import json
from typing import Any, NamedTuple

import numpy as np

from .records import BadFile
from .rollouts import Chat, Message, Rollout, Text


class Row(NamedTuple):
    ids: np.ndarray
    trained: np.ndarray  # a mask of the same length


class Episode(NamedTuple):
    """A trainer may give a rollout one row, or one row for each of the model's turns."""

    whole: Row
    turns: list[Row]


class Encoder:
    """Encodes rollouts, and collects in `notes` whatever it had to assume."""

    def __init__(self, tokenizer: Any) -> None:
        self.tokenizer = tokenizer
        self.notes: set[str] = set()

    def encode(self, rollout: Rollout) -> Episode:
        if isinstance(rollout.content, Text):
            turns = [self._row_of_text(rollout.content)]
        else:
            turns = self._rows_of_chat(rollout.content, rollout.where)

        # A template may rewrite earlier turns, and their places in the last row are then only approximate.
        last = turns[-1]
        trained = last.trained.copy()
        for turn in turns[:-1]:
            trained[: len(turn.trained)] |= turn.trained[: len(trained)]
        return Episode(Row(last.ids, trained), turns)

    def _row_of_text(self, text: Text) -> Row:
        prompt = self.tokenizer(text.prompt, verbose=False)["input_ids"]
        (completion,) = self._ids([text.completion])
        end = self.tokenizer.eos_token_id
        if end is not None and completion[-1:] != [end]:
            completion.append(end)
        return _row(prompt + completion, len(completion))

    def _rows_of_chat(self, chat: Chat, where: str) -> list[Row]:
        messages = [self._with_visible_tool_calls(message) for message in chat.messages]
        texts = []
        responses = []
        for turn in chat.trained_turns:
            try:
                prompt = self._rendered(messages[:turn], chat.tools, add_generation_prompt=True)
                text = self._rendered(messages[: turn + 1], chat.tools, add_generation_prompt=False)
            except Exception as error:  # A template is a program, and may raise anything.
                raise BadFile(f"{where}: the model's chat template refuses message {turn + 1}: {error}") from None
            texts.append(text)
            responses.append(_after_the_common_prefix(text, prompt))
        return [_row(ids, len(response)) for ids, response in zip(self._ids(texts), self._ids(responses), strict=True)]

    def _with_visible_tool_calls(self, message: Message) -> Message:
        if "tool_calls" not in message or "tool_calls" in str(self.tokenizer.chat_template):
            return message
        self.notes.add(
            "The model's chat template does not show tool calls, so they are counted as JSON in the message."
        )
        calls = message["tool_calls"] if isinstance(message["tool_calls"], list) else [message["tool_calls"]]
        functions = [call.get("function", call) if isinstance(call, dict) else call for call in calls]
        return message | {"content": message["content"] + json.dumps(functions)}

    def _rendered(self, messages: list[Message], tools: list[Any] | None, add_generation_prompt: bool) -> str:
        if self.tokenizer.chat_template:
            options = {"tools": tools, "add_generation_prompt": add_generation_prompt}
            return str(self.tokenizer.apply_chat_template(messages, tokenize=False, **options))
        self.notes.add("The model has no chat template, so each message is counted as its role and its text.")
        text = "".join(f"{message['role']}:\n{message['content']}\n" for message in messages)
        return text + "assistant:\n" if add_generation_prompt else text

    def _ids(self, texts: list[str]) -> list[list[int]]:
        return list(self.tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"])


def _after_the_common_prefix(text: str, prompt: str) -> str:
    """A template may end a prompt otherwise than it starts a response, as with an opening tag for reasoning."""
    shared = bisect.bisect_left(range(1, len(prompt) + 1), True, key=lambda size: not text.startswith(prompt[:size]))
    return text[shared:]


def _row(ids: list[int], trained_tokens: int) -> Row:
    """The last tokens are the trained ones. The first token never is, since nothing predicts it."""
    first_trained = max(len(ids) - trained_tokens, 1)
    return Row(np.array(ids, np.int32), np.arange(len(ids)) >= first_trained)
