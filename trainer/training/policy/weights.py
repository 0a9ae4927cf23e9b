"""This module gives a model's whole weights one at a time, to the sampler and to files that `from_pretrained` reads."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import deepspeed
import torch
from safetensors import safe_open
from torch import Tensor

from tepo_kernels._compat import deepspeed_internals

from ... import lora, models, ranks

FILE_BYTES = 2 << 30  # Rank 0 holds one file's weights at a time.


def _whole(tensor: Tensor, adapters: Sequence[Any] = (), in_fp32: bool = False) -> Tensor:
    """Gathers a weight from the ranks, and folds its adapters into it."""
    gathered = [tensor]
    for adapter in adapters:
        gathered += [parameter for parameter in adapter.parameters() if parameter.requires_grad]

    with torch.no_grad(), deepspeed.zero.GatheredParameters(gathered):
        if adapters:
            total = tensor.float() + sum(adapter.get_delta_weight("default").float() for adapter in adapters)
            return total if in_fp32 else total.to(tensor.dtype)
        return tensor.detach().clone() if deepspeed_internals.is_partitioned(tensor) else tensor.detach()


def merged(model: Any, adapted_in_fp32: bool = False) -> Iterator[tuple[str, Tensor]]:
    """Yields the parameters and the persistent buffers, with any adapters folded in. A tied weight comes once.

    Under ZeRO-3 every rank must run through them. bf16 would round most of a small adapter away, which
    `adapted_in_fp32` prevents.
    """
    tensors = dict(model.named_parameters()) | dict(model.named_buffers())
    adapters = lora.adapters(model)
    for name in model.state_dict():
        if name in tensors and ".lora_" not in name:
            tensor = tensors[name]
            yield name.replace(".base_layer", ""), _whole(tensor, adapters.get(id(tensor), []), adapted_in_fp32)


def save_adapter(adapted: Any, tokenizer: Any, folder: Path) -> None:
    state = {name: _whole(weight).cpu() for name, weight in adapted.named_parameters() if weight.requires_grad}
    ranks.on_first(lambda: adapted.save_pretrained(folder, state_dict=state, save_embedding_layers=False))
    ranks.on_first(lambda: tokenizer.save_pretrained(folder))


def save_model(model: Any, tokenizer: Any, folder: Path) -> None:
    files: list[Path] = []
    state: dict[str, Tensor] = {}

    def write_a_file() -> None:
        model.save_pretrained(folder, state_dict=state)
        files.append((folder / "model.safetensors").rename(folder / f"{len(files)}.part"))
        state.clear()

    bytes_held = 0
    for layer in models.by_layer(merged(model, adapted_in_fp32=True)):
        if bytes_held >= FILE_BYTES:
            ranks.on_first(write_a_file)
            bytes_held = 0
        bytes_held += sum(weight.nbytes for weight in layer.values())
        if ranks.rank() == 0:
            state.update({name: weight.to("cpu", copy=True) for name, weight in layer.items()})
    ranks.on_first(write_a_file)

    ranks.on_first(lambda: _name_the_files(files, folder))
    if lora.adapters(model):
        ranks.on_first(lambda: _declare_fp32(folder))
    ranks.on_first(lambda: tokenizer.save_pretrained(folder))


def _declare_fp32(folder: Path) -> None:
    """Keeps `from_pretrained` from rounding the adapted weights as it loads them."""
    path = folder / "config.json"
    path.write_text(re.sub(r'("(?:torch_)?dtype": )"bfloat16"', r'\1"float32"', path.read_text()))


def _name_the_files(files: list[Path], folder: Path) -> None:
    """Gives them the names and the index that `from_pretrained` looks for."""
    if len(files) == 1:
        files[0].rename(folder / "model.safetensors")
        return
    file_of_weight: dict[str, str] = {}
    total_size = 0
    for number, file in enumerate(files, 1):
        shard = file.rename(folder / f"model-{number:05}-of-{len(files):05}.safetensors")
        file_of_weight |= dict.fromkeys(safe_open(shard, "pt").keys(), shard.name)
        total_size += shard.stat().st_size
    index = {"metadata": {"total_size": total_size}, "weight_map": file_of_weight}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=1))
