"""This module builds models from their sizes, with random weights: narrow ones for a CPU, and real ones for a GPU."""

import contextlib
import gc
import tempfile
from collections.abc import Iterator
from typing import Any

import tokenizers
import torch
import transformers

from .command import Setup
from .workloads import END, VOCAB

SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"


def _sizes(layers: int, width: int, mlp_width: int, heads: int, key_heads: int, head_size: int) -> dict[str, Any]:
    return {
        "num_hidden_layers": layers,
        "hidden_size": width,
        "intermediate_size": mlp_width,
        "num_attention_heads": heads,
        "num_key_value_heads": key_heads,
        "head_dim": head_size,
        "pad_token_id": END,
        "bos_token_id": END,
        "eos_token_id": END,
    }


def _delta_rule(key_heads: int, value_heads: int, head_size: int) -> dict[str, Any]:
    return {
        "linear_num_key_heads": key_heads,
        "linear_num_value_heads": value_heads,
        "linear_key_head_dim": head_size,
        "linear_value_head_dim": head_size,
    }


def _head(vocab: int, tied: bool) -> dict[str, Any]:
    return {"vocab_size": vocab, "tie_word_embeddings": tied}


# The Llama's head is a fifth of its products, as SmolLM2's is. The others' MLPs keep the released models' proportions.
_WIDER = _sizes(4, 512, 2048, 8, 2, 64) | _head(VOCAB, tied=True)
NARROW = {
    "llama": _sizes(6, 384, 1024, 6, 2, 64) | _head(VOCAB, tied=True),
    "qwen3_5_text": _WIDER | _delta_rule(4, 8, 64) | {"intermediate_size": 1792},
    "gpt_oss": _WIDER | {"intermediate_size": 512, "num_local_experts": 8, "num_experts_per_tok": 4},
    "lfm2": _WIDER | {"layer_types": ["conv", "conv", "full_attention", "conv"], "block_auto_adjust_ff_dim": False},
    "gemma2": _WIDER,
    "qwen3_moe": _WIDER | {"moe_intermediate_size": 192, "num_experts": 16, "num_experts_per_tok": 8},
}

# Each has transformers' name for its architecture, and the released model's sizes.
REAL = {
    "Qwen3-1.7B": ("qwen3", _sizes(28, 2048, 6144, 16, 8, 128) | _head(151_936, tied=True)),
    "Qwen2.5-7B": ("qwen2", _sizes(28, 3584, 18944, 28, 4, 128) | _head(152_064, tied=False)),
    "Qwen3.5-0.8B": (
        "qwen3_5_text",
        _sizes(24, 1024, 3584, 8, 2, 256) | _delta_rule(16, 16, 128) | _head(248_320, tied=True),
    ),
}
_TINY = _sizes(4, 64, 128, 4, 2, 16) | {"vocab_size": VOCAB}


def build(kind: str, settings: dict[str, Any], setup: Setup) -> Any:
    """Returns the model in evaluation mode. Its weights are made on the device."""
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **settings)
    with setup.device:
        return transformers.AutoModelForCausalLM.from_config(config, dtype=setup.dtype).eval()


def narrow(kind: str, setup: Setup) -> Any:
    return build(kind, NARROW[kind], setup)


def narrow_teacher(setup: Setup) -> Any:
    """It has three times the weights of the narrow Llama, and its vocabulary."""
    return build("qwen2", _sizes(8, 576, 1536, 9, 3, 64) | _head(VOCAB, tied=True), setup)


def real(name: str, setup: Setup, layers: int | None = None) -> Any:
    """Returns a model that checkpoints its layers while it is in training mode. A quick run gets a tiny one."""
    gc.collect()  # The model before this one may still fill the device.
    kind, settings = REAL[name]
    if layers is not None:
        settings = settings | {"num_hidden_layers": layers}
    if setup.quick:
        has_a_delta_rule = "linear_num_key_heads" in settings
        settings = settings | _TINY | (_delta_rule(2, 2, 16) if has_a_delta_rule else {})
    model = build(kind, settings, setup)
    model.gradient_checkpointing_enable({"use_reentrant": False})
    return model


@contextlib.contextmanager
def saved(model: Any) -> Iterator[str]:
    """Yields a folder with the model, and with a tokenizer whose only word is the end of a text."""
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({"<end>": END}, unk_token="<end>"))
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="<end>", pad_token="<end>")
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
        del model
        yield folder


def like_qwen(width: int, layers: int, setup: Setup, vocab: int | None = None) -> Any:
    """Returns Qwen2.5-7B's proportions at this width, with checkpointing. By default the vocabulary shrinks too."""
    sizes = _sizes(layers, width, width * 18944 // 3584, 7, 1, width // 7)
    model = build("qwen2", sizes | _head(vocab or width * 152_064 // 3584, tied=False), setup).train()
    model.gradient_checkpointing_enable({"use_reentrant": False})
    return model


def pretrained(name: str, setup: Setup) -> Any:
    return transformers.AutoModelForCausalLM.from_pretrained(name, dtype=setup.dtype).to(setup.device)
