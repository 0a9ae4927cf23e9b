"""Loads a model, and turns problems into its tokens."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import jinja2
import torch
import transformers

from .data import Problem
from .errors import UserError
from .grading import latex
from .settings import Settings


@contextlib.contextmanager
def _loading(settings: Settings) -> Iterator[dict[str, Any]]:
    transformers.logging.disable_progress_bar()
    try:
        yield {"pretrained_model_name_or_path": settings.model, "trust_remote_code": settings.trust_remote_code}
    except (OSError, ValueError) as error:
        if "trust_remote_code" in str(error):
            raise UserError(f"{settings.model} needs code of its own; to run it, set trust_remote_code=true.") from None
        raise UserError(f"The model {settings.model} does not load: {error}") from None


def load_model(settings: Settings) -> Any:
    """In evaluation mode, which it never leaves: dropout would make the trainer's policy differ from the sampler's."""
    with _loading(settings) as source:
        dtype = torch.bfloat16 if settings.bf16 else torch.float32
        return transformers.AutoModelForCausalLM.from_pretrained(**source, dtype=dtype).eval()


def by_layer(weights: Iterable[tuple[str, torch.Tensor]]) -> Iterator[dict[str, torch.Tensor]]:
    """transformers renames, splits and fuses weights, but never across layers."""
    for _, layer in itertools.groupby(weights, lambda pair: re.sub(r"(\.\d+\.).*", r"\1", pair[0])):
        yield dict(layer)


def byte_tokenizer() -> Any:
    """One token for each byte, and an end token."""
    from tokenizers.pre_tokenizers import ByteLevel

    symbols = ["<|endoftext|>", *sorted(ByteLevel.alphabet())]
    return transformers.Qwen2Tokenizer(vocab={symbol: index for index, symbol in enumerate(symbols)}, merges=[])


class Codec:
    """A model's tokenizer, with the prompt's format, the tokens that end a response, and the length limits."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        with _loading(settings) as source:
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
        self.end_ids = sorted({i for end in ends for i in (end if isinstance(end, list) else [end]) if i is not None})
        wanted = settings.max_prompt_tokens + settings.max_response_tokens
        self.context: int = min(wanted, getattr(config, "max_position_embeddings", None) or wanted)
        self.max_prompt_tokens = min(settings.max_prompt_tokens, self.context - 1)
        self.start_ids = [] if settings.chat_template else self._start_ids()  # a template writes its own

    def _start_ids(self) -> list[int]:
        """What the tokenizer puts before a text. What it puts after one would end the prompt."""
        bare, marked = (self.tokenizer("a", add_special_tokens=add)["input_ids"] for add in (False, True))
        return list(marked[: marked.index(bare[0])]) if bare and bare[0] in marked else []

    def _text(self, problem: Problem) -> str:
        template = self.settings.prompt_template or "{prompt}"
        if not self.settings.chat_template:
            return template.replace("{prompt}", problem.prompt)
        prefix = [message.model_dump() for message in self.settings.chat_prefix or []]
        own = [dict(message) for message in problem.messages or [{"role": "user", "content": problem.prompt}]]
        for message in [*(example for example in prefix if example["role"] == "user"), own[-1]]:
            message["content"] = template.replace("{prompt}", message["content"])
        if own[0]["role"] == "system":  # which must come first, and takes the place of the prefix's
            prefix = [own.pop(0), *(message for message in prefix if message["role"] != "system")]
        try:
            options = {**(self.settings.chat_template_kwargs or {}), "tokenize": False, "add_generation_prompt": True}
            return str(self.tokenizer.apply_chat_template(prefix + own, **options))
        except jinja2.TemplateError as error:
            roles = ", ".join(message["role"] for message in prefix + own)
            raise UserError(f"The chat template of {self.settings.model} refuses the roles {roles}: {error}") from None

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
        stops = self.settings.stop_texts  # no token is shorter than a byte, and the first may lose a leading space
        return response[-1] in self.end_ids or any(s in self._written(response[-len(s.encode()) - 1 :]) for s in stops)

    def _written(self, tokens: list[int]) -> str:
        return str(self.tokenizer.decode(tokens, skip_special_tokens=False))

    def opened(self, prompt: list[int]) -> str:
        """The tag, such as `<think>`, that the prompt ends with and leaves for the response to close."""
        return latex.open_tag(self._written(prompt[-16:]))

    def decode(self, response: list[int], opened: str = "") -> str:
        """With every tag, special token or not. Without padding, end tokens, or a stop text that closes nothing."""
        stops, blank = self.settings.stop_texts, {*self.end_ids, self.tokenizer.pad_token_id}
        if self.tokenizer.pad_token in stops:
            blank = set(self.end_ids)
        text = self._written([token for token in response if token not in blank])
        if not (found := [(text.index(stop), -len(stop), stop) for stop in stops if stop in text]):
            return text
        at, _, stop = min(found)
        return text[:at] + latex.closing_part(opened + text[:at], stop)
