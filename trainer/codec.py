"""This module turns problems into a model's tokens, and its tokens into the text of responses."""

import contextlib
import warnings

import transformers

from . import models
from .data import Problem
from .data.chats import Message
from .errors import UserError
from .grading import latex
from .settings import Settings
from .templates import Template


class Codec:
    """A model's tokenizer, with the prompt's format, the tokens that end a response, and the length limits."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        with models.loading(settings) as source:
            config = transformers.AutoConfig.from_pretrained(**source).get_text_config()
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(**source)
        if len(self.tokenizer) <= len(self.tokenizer.all_special_ids):
            raise UserError(f"{settings.model} has no tokenizer; save one beside the model.")
        if settings.chat_template and not self.tokenizer.chat_template:
            raise UserError(f"chat_template is true, but {settings.model} has none; set chat_template=false.")
        if self.tokenizer.chat_template and "chat_template" not in settings.model_fields_set:
            warnings.warn(
                f"{settings.model} has a chat template, and it is not being used. For a chat model, set "
                "chat_template=true, as the recipe chat does; for a base model, set chat_template=false.",
                stacklevel=2,
            )
        for name in settings.chat_template_kwargs or ():
            if name not in str(self.tokenizer.chat_template):
                warnings.warn(f"chat_template_kwargs has {name}, which the template never names.", stacklevel=2)
        ends = [self.tokenizer.eos_token_id, getattr(config, "eos_token_id", None)]
        with contextlib.suppress(OSError):
            ends.append(transformers.GenerationConfig.from_pretrained(settings.model).eos_token_id)

        self.template = Template(self.tokenizer, settings) if settings.chat_template else None
        self.reasoning_marks = self.template.reasoning_marks if self.template else None
        self.stop_texts = list(settings.stop_texts)
        if self.template and settings.end_of_turn:
            ends.append(self.template.end_of_turn.ids)
            self.stop_texts += self.template.end_of_turn.texts
        self.end_ids = sorted({i for end in ends for i in (end if isinstance(end, list) else [end]) if i is not None})

        wanted = settings.max_prompt_tokens + settings.max_response_tokens
        self.context: int = min(wanted, getattr(config, "max_position_embeddings", None) or wanted)
        self.max_prompt_tokens = min(settings.max_prompt_tokens, self.context - 1)
        self.start_ids = [] if settings.chat_template else self._start_ids()  # a template writes its own

    def _start_ids(self) -> list[int]:
        """What the tokenizer puts before a text. What it puts after one would end the prompt."""
        bare, marked = (self.tokenizer("a", add_special_tokens=add)["input_ids"] for add in (False, True))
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
        for message in [*(example for example in prefix if example["role"] == "user"), *asking[-1:]]:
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
        if prefill := problem.prefill.strip():
            return f"{self._wrapped(problem.prompt.removesuffix(prefill).rstrip())}\n\n{problem.prefill}"
        return self._wrapped(problem.prompt)

    def encode(self, problems: list[Problem]) -> list[list[int]]:
        texts, start = list(map(self._text, problems)), self.start_ids
        found = self.tokenizer(texts, add_special_tokens=False, verbose=False)["input_ids"] if texts else []
        return [ids if ids[: len(start)] == start else start + ids for ids in found]

    def fits(self, prompt: list[int]) -> bool:
        return 0 < len(prompt) <= self.max_prompt_tokens

    def room(self, prompt: list[int], limit: int | None = None) -> int:
        return min(self.settings.max_response_tokens, self.context - len(prompt), limit or self.context)

    def ended(self, response: list[int]) -> bool:
        """Whether its last token is an end token, or completes a stop text."""
        stops = self.stop_texts  # no token is shorter than a byte, and the first may lose a leading space
        return response[-1] in self.end_ids or any(s in self._written(response[-len(s.encode()) - 1 :]) for s in stops)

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
        """With every tag, special token or not. Without padding, end tokens, or a stop text that closes nothing."""
        stops, blank = self.stop_texts, {*self.end_ids, self.tokenizer.pad_token_id}
        if self.tokenizer.pad_token in stops:
            blank = set(self.end_ids)
        text = self._written([token for token in response if token not in blank])
        if not (found := [(text.index(stop), -len(stop), stop) for stop in stops if stop in text]):
            return text
        at, _, stop = min(found)
        return text[:at] + latex.closing_part(opened + text[:at], stop)
