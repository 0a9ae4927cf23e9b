"""This module loads a model."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers

from tepo_kernels._compat import deepspeed_internals

from . import storage
from .errors import UserError
from .settings import Settings


@contextlib.contextmanager
def loading(settings: Settings) -> Iterator[dict[str, Any]]:
    """Yields the arguments of `from_pretrained`, and turns its errors into ones that a user can act on."""
    if storage.is_a_checkpoint(Path(str(settings.model))):
        raise UserError(f"{settings.model} is a checkpoint; resume its run, or make it a model with tepo export.")
    transformers.logging.disable_progress_bar()
    try:
        yield {"pretrained_model_name_or_path": settings.model, "trust_remote_code": settings.trust_remote_code}
    except (OSError, ValueError) as error:
        if "trust_remote_code" in str(error):
            raise UserError(f"{settings.model} needs code of its own; to run it, set trust_remote_code=true.") from None
        raise UserError(f"The model {settings.model} does not load: {error}") from None


def load_model(settings: Settings) -> Any:
    """The model never leaves evaluation mode, since dropout would make the trainer differ from the sampler."""
    with loading(settings) as source:
        dtype = torch.bfloat16 if settings.bf16 else torch.float32
        return transformers.AutoModelForCausalLM.from_pretrained(**source, dtype=dtype).eval()


def load_tokenizer(settings: Settings) -> Any:
    with loading(settings) as source:
        return transformers.AutoTokenizer.from_pretrained(**source)


def load_config(settings: Settings) -> Any:
    with loading(settings) as source:
        return transformers.AutoConfig.from_pretrained(**source)


class ParameterCounts(NamedTuple):
    trained: int
    frozen: int

    @property
    def total(self) -> int:
        return self.trained + self.frozen


def count_parameters(model: torch.nn.Module) -> ParameterCounts:
    """Counts those of all ranks together."""
    trained = sum(deepspeed_internals.full_size(each) for each in model.parameters() if each.requires_grad)
    frozen = sum(deepspeed_internals.full_size(each) for each in model.parameters() if not each.requires_grad)
    return ParameterCounts(trained, frozen)


def by_layer(weights: Iterable[tuple[str, torch.Tensor]]) -> Iterator[dict[str, torch.Tensor]]:
    """Groups the weights. transformers renames, splits and fuses weights, but never across layers."""
    for _, layer in itertools.groupby(weights, lambda pair: re.sub(r"(\.\d+\.).*", r"\1", pair[0])):
        yield dict(layer)


def byte_tokenizer() -> Any:
    """Returns a tokenizer with one token for each byte, and an end token."""
    from tokenizers.pre_tokenizers import ByteLevel

    symbols = ["<|endoftext|>", *sorted(ByteLevel.alphabet())]
    return transformers.Qwen2Tokenizer(vocab={symbol: index for index, symbol in enumerate(symbols)}, merges=[])
