"""These are the keys that training and evaluation share. `--help` prints the text under each."""

import contextlib
import datetime
import os
import re
from typing import Annotated, Any, Literal, TypeVar

import pydantic
import yaml
from pydantic import Field

from .errors import UserError

Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
Text = Annotated[str, Field(min_length=1)]

PROMPT_KEYS = ("chat_template", "chat_prefix", "chat_template_kwargs", "prompt_template", "stop_text")

# An evaluation that is taken up again keeps these, unless the user sets them.
RECORDED_CHOICES = ("end_of_turn", "whole_prompts", "template_date")


class Message(pydantic.BaseModel, extra="forbid", frozen=True):
    role: Literal["system", "user", "assistant"]
    content: str


class Settings(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, use_attribute_docstrings=True
    )

    model: str | None = None
    """A hub id or a local folder."""
    trust_remote_code: bool = False
    """Run the Python code that comes with the model."""
    bf16: bool = False
    """Compute in bf16. Training keeps fp32 master weights."""
    chat_template: bool = False
    """Wrap each prompt in the tokenizer's chat template."""
    chat_prefix: list[Message] | None = None
    """Messages before each problem, such as a system prompt or an example: [{role: system, content: Be brief.}]"""
    chat_template_kwargs: dict[str, Any] | None = None
    """Options of the chat template: {enable_thinking: false}"""
    template_date: str | None = None
    """The day that a chat template shows, such as 2026-01-31. By default it is the day on which the run starts."""
    end_of_turn: bool = True
    """A response also ends where the chat template ends the assistant's turn."""
    prompt_template: str | None = None
    """Text around each problem, which stands at {prompt}."""
    stop_text: Text | list[Text] | None = None
    """A response also ends with this text, or any of [several, texts]. A base model may go on to another problem."""
    top_p: Annotated[float, Field(gt=0, le=1)] | None = None
    """Sample from the likeliest tokens that have this much probability together. Training takes the same softmax."""
    top_k: Count | None = None
    """Sample from this many of the likeliest tokens. It comes before top_p."""
    prompt_column: str | None = None
    """The prompts' column, if its name is unusual."""
    answer_column: str | None = None
    """The answers' column, if its name is unusual."""
    whole_prompts: bool = True
    """Also read tool calls, the columns tools and system, and messages that are stored as text."""
    skip_empty_answers: bool = False
    """Leave out the problems that have no answer, and count them."""
    mend_backslashes: bool = False
    """Read a gold answer as LaTeX where JSON took its one backslash for an escape, as in "\\frac"."""
    encoding: str | None = None
    """Of problem files that are not Unicode."""
    reward: Annotated[str, Field(pattern=r"^.+:\w+$")] | None = None
    """module:function or file.py:function, or several with commas between. By default is_correct."""
    reward_weights: list[float] = Field(default_factory=list)
    """One for each function, with commas between. By default all are 1."""
    reward_workers: Count = 64
    """Calls at once of a function that is async or spends its time waiting."""
    sampler: Literal["auto", "transformers", "vllm"] = "auto"
    """auto is vllm if it is installed."""
    sampler_batch_size: Count = 64
    """Responses that the transformers sampler writes at once."""
    vllm_memory_share: Share = 0.5
    """Of each GPU, while vLLM is awake."""
    vllm_tensor_parallel: Count = 1
    """One vLLM engine spans this many neighbouring ranks."""
    max_prompt_tokens: Count = 1024
    """A longer prompt is reported, and is left out of training or counts as wrong."""
    max_response_tokens: Count = 512
    """A response also ends where the model's context does."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Of every random choice."""
    output_dir: str | None = None
    """By default a folder under runs/."""

    @pydantic.field_validator("prompt_template")
    @classmethod
    def _has_a_place_for_the_prompt(cls, template: str | None) -> str | None:
        if template is not None and "{prompt}" not in template:
            raise ValueError("it must contain {prompt}")
        return template

    @pydantic.field_validator("template_date", mode="before")
    @classmethod
    def _is_a_day(cls, day: Any) -> str | None:
        try:
            return None if day is None else datetime.date.fromisoformat(str(day)).isoformat()
        except ValueError:
            raise ValueError("it must be a day, written like 2026-01-31") from None

    @pydantic.field_validator("reward", mode="before")
    @classmethod
    def _one_line(cls, names: Any) -> Any:
        return ",".join(map(str, names)) if isinstance(names, list) else names

    @pydantic.model_validator(mode="after")
    def _each_reward_has_a_weight(self) -> "Settings":
        weights = len(self.reward_weights)
        functions = len(self.reward_names)
        if weights and weights != functions:
            raise UserError(f"reward_weights has {weights} entries, and reward {functions}")
        return self

    @pydantic.field_validator("top_k", mode="before")
    @classmethod
    def _off_as_other_programs_write_it(cls, count: Any) -> Any:
        return None if str(count) in ("0", "-1") else count

    @pydantic.field_validator("chat_prefix", mode="before")
    @classmethod
    def _read_messages(cls, messages: Any) -> Any:
        if isinstance(messages, str):
            with contextlib.suppress(yaml.YAMLError, RecursionError):
                messages = yaml.load(messages, yaml.BaseLoader)  # Every value stays text.
        if messages and not isinstance(messages, list):
            raise ValueError("it must be a YAML or JSON list of messages, each with a role and a content")
        return messages or None

    @pydantic.field_validator("chat_template_kwargs", mode="before")
    @classmethod
    def _read_options(cls, options: Any) -> Any:
        if isinstance(options, str):
            in_braces = options if "{" in options else f"{{{options}}}"
            with_yamls_colons = re.sub(r"(?<=[{,\s])(\w+)[:=] ?", r"\1: ", in_braces)
            with contextlib.suppress(yaml.YAMLError, RecursionError):
                options = yaml.safe_load(with_yamls_colons)
        if options and not isinstance(options, dict):
            raise ValueError("it must be a YAML or JSON mapping, such as {enable_thinking: false}")
        return options or None

    @pydantic.model_validator(mode="after")
    def _messages_have_a_template(self) -> "Settings":
        for key in ("chat_prefix", "chat_template_kwargs"):
            if getattr(self, key) and not self.chat_template:
                raise UserError(f"{key} is set, but chat_template is false; set chat_template=true or {key}=null")
        return self

    @pydantic.field_validator("model", "output_dir")
    @classmethod
    def _expand_home(cls, path: str | None) -> str | None:
        return os.path.expanduser(path) if path else None

    @property
    def reward_names(self) -> list[str]:
        return re.findall(r"\s*(.+?:\w+)\s*(?:,|$)", self.reward or "")

    @property
    def stop_texts(self) -> list[str]:
        return [self.stop_text] if isinstance(self.stop_text, str) else self.stop_text or []


SomeSettings = TypeVar("SomeSettings", bound=Settings)


def dated(given: SomeSettings) -> SomeSettings:
    """Fixes today as the chat template's day, unless one is set."""
    if given.template_date or not given.chat_template:
        return given
    return given.model_copy(update={"template_date": datetime.date.today().isoformat()})
