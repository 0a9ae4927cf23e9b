"""This module turns problems into a model's tokens, and its tokens into the text of responses."""

import contextlib
import warnings
from typing import Any

import transformers

from . import models
from .data import Problem
from .data.chats import Message
from .errors import UserError
from .grading import latex
from .settings import Settings
from .templates import Template


def _check_the_tokenizer(tokenizer: Any, settings: Settings) -> None:
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise UserError(f"{settings.model} has no tokenizer; save one beside the model.")
    if settings.chat_template and not tokenizer.chat_template:
        raise UserError(f"chat_template is true, but {settings.model} has none; set chat_template=false.")
    if tokenizer.chat_template and "chat_template" not in settings.model_fields_set:
        warnings.warn(
            f"{settings.model} has a chat template, and it is not being used. For a chat model, set "
            "chat_template=true, as the recipe chat does; for a base model, set chat_template=false.",
            stacklevel=2,
        )
    for name in settings.chat_template_kwargs or ():
        if name not in str(tokenizer.chat_template):
            warnings.warn(f"chat_template_kwargs has {name}, which the template never names.", stacklevel=2)


def _end_ids_of_the_model(tokenizer: Any, config: Any, model: str | None) -> set[int]:
    """Each of three places may name one end token, several or none."""
    places = [tokenizer, config]
    with contextlib.suppress(OSError):
        places.append(transformers.GenerationConfig.from_pretrained(str(model)))
    ids: set[int | None] = set()
    for place in places:
        named = getattr(place, "eos_token_id", None)
        ids.update(named if isinstance(named, list) else [named])
    return {each for each in ids if each is not None}


class Codec:
    """Holds a model's tokenizer, with the prompt's format, the tokens that end a response, and the length limits."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        config = models.load_config(settings).get_text_config()
        self.tokenizer = models.load_tokenizer(settings)
        _check_the_tokenizer(self.tokenizer, settings)
        self.template = Template(self.tokenizer, settings) if settings.chat_template else None
        self.reasoning_marks = self.template.reasoning_marks if self.template else None
        self.start_ids = [] if self.template else self._start_ids()  # A template writes its own.

        end_ids = _end_ids_of_the_model(self.tokenizer, config, settings.model)
        self.stop_texts = list(settings.stop_texts)
        if self.template and settings.end_of_turn:
            end_ids.update(self.template.end_of_turn.ids)
            self.stop_texts += self.template.end_of_turn.texts
        self.end_ids = sorted(end_ids)

        wanted = settings.max_prompt_tokens + settings.max_response_tokens
        self.context: int = min(wanted, getattr(config, "max_position_embeddings", None) or wanted)
        self.max_prompt_tokens = min(settings.max_prompt_tokens, self.context - 1)

    # Prompts

    def _start_ids(self) -> list[int]:
        """Returns what the tokenizer puts before a text. What it puts after one would end the prompt."""
        bare = self.tokenizer("a", add_special_tokens=False)["input_ids"]
        marked = self.tokenizer("a")["input_ids"]
        return list(marked[: marked.index(bare[0])]) if bare and bare[0] in marked else []

    def _wrapped(self, prompt: str) -> str:
        return (self.settings.prompt_template or "{prompt}").replace("{prompt}", prompt)

    def _messages(self, problem: Problem) -> list[Message]:
        prefix = [message.model_dump() for message in self.settings.chat_prefix or []]
        own = [dict(message) for message in problem.messages or [{"role": "user", "content": problem.prompt}]]

        # The question is the user's last message, even if a tool's result or the start of the reply follows it.
        asking = [message for message in own if message["role"] != "assistant"]
        if self.settings.whole_prompts:
            asking = [message for message in own if message["role"] == "user"] or asking
        examples = [message for message in prefix if message["role"] == "user"]
        for message in examples + asking[-1:]:
            message["content"] = self._wrapped(message["content"])

        if own[0]["role"] == "system":  # It must come first, and takes the place of the prefix's.
            prefix = [own.pop(0), *(message for message in prefix if message["role"] != "system")]
        return prefix + own

    def _text(self, problem: Problem) -> str:
        if self.template:
            return self.template.prompt(self._messages(problem), problem.tools)
        if problem.tools or any("tool_calls" in message for message in problem.messages or ()):
            raise UserError(
                "The problems have tools or tool calls, which only a chat template can show. "
                "Set chat_template=true, or set whole_prompts=false to train without them."
            )
        prefill = problem.prefill.strip()
        if prefill:
            question = problem.prompt.removesuffix(prefill).rstrip()
            return f"{self._wrapped(question)}\n\n{problem.prefill}"
        return self._wrapped(problem.prompt)

    def encode(self, problems: list[Problem]) -> list[list[int]]:
        if not problems:
            return []
        texts = list(map(self._text, problems))
        prompts = self.tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"]
        return [ids if ids[: len(self.start_ids)] == self.start_ids else self.start_ids + ids for ids in prompts]

    def fits(self, prompt: list[int]) -> bool:
        return 0 < len(prompt) <= self.max_prompt_tokens

    def count_too_long(self, problems: list[Problem]) -> int:
        return sum(not self.fits(prompt) for prompt in self.encode(problems))

    # Responses

    def room(self, prompt: list[int], limit: int | None = None) -> int:
        """Returns how many tokens a response to this prompt may have."""
        return min(self.settings.max_response_tokens, self.context - len(prompt), limit or self.context)

    def ended(self, response: list[int]) -> bool:
        """Says whether its last token is an end token, or completes a stop text."""
        if response[-1] in self.end_ids:
            return True
        for stop in self.stop_texts:
            most_tokens = len(stop.encode()) + 1  # No token is shorter than a byte, and the first may lose a space.
            if stop in self._written(response[-most_tokens:]):
                return True
        return False

    def _written(self, tokens: list[int]) -> str:
        return str(self.tokenizer.decode(tokens, skip_special_tokens=False))

    def opened(self, prompt: list[int], prefill: str = "") -> str:
        """Returns the part of the reply that the prompt holds: a prefill, or a tag such as `<think>`.

        The grader reads it before the response.
        """
        if prefill.strip():
            return prefill
        end = self._written(prompt[-16:])
        if self.reasoning_marks and end.rstrip().endswith(self.reasoning_marks.opening):
            return self.reasoning_marks.opening
        return latex.open_tag(end)

    def decode(self, response: list[int], opened: str = "") -> str:
        """Returns the text with every tag, but without padding, end tokens, or a stop text that closes nothing."""
        hidden = set(self.end_ids)
        if self.tokenizer.pad_token not in self.stop_texts:
            hidden.add(self.tokenizer.pad_token_id)
        text = self._written([token for token in response if token not in hidden])

        stops = [stop for stop in self.stop_texts if stop in text]
        if not stops:
            return text
        first = min(stops, key=lambda stop: (text.index(stop), -len(stop)))
        before = text.partition(first)[0]
        return before + latex.closing_part(opened + before, first)
