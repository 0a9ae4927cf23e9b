"""A model's whole weights, one at a time: for the sampler, and for files that `from_pretrained` reads."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import deepspeed
import torch
from safetensors import safe_open
from torch import Tensor

from tepo_kernels._compat import deepspeed_internals

from ... import lora, models, ranks

FILE_BYTES = 2 << 30  # rank 0 holds one file's weights at a time


def _whole(tensor: Tensor, layers: list[Any], wide: bool = False) -> Tensor:
    own = [parameter for layer in layers for parameter in layer.parameters() if parameter.requires_grad]
    with torch.no_grad(), deepspeed.zero.GatheredParameters([tensor, *own]):
        if layers:
            total = tensor.float() + sum(layer.get_delta_weight("default").float() for layer in layers)
            return total if wide else total.to(tensor.dtype)
        return tensor.detach().clone() if deepspeed_internals.is_partitioned(tensor) else tensor.detach()


def merged(model: Any, wide: bool = False) -> Iterator[tuple[str, Tensor]]:
    """Parameters and persistent buffers, with any adapters folded in. Under ZeRO-3 every rank must run through them.

    `wide` leaves the adapted ones in fp32. bf16 would round most of a small adapter away.
    """
    tensors = dict(model.named_parameters()) | dict(model.named_buffers())  # a tied one comes once
    adapters = lora.adapters(model)
    for name in model.state_dict():
        if name in tensors and ".lora_" not in name:
            yield name.replace(".base_layer", ""), _whole(tensors[name], adapters.get(id(tensors[name]), []), wide)


def save_adapter(wrapped: Any, folder: Path) -> None:
    state = {name: _whole(weight, []).cpu() for name, weight in wrapped.named_parameters() if weight.requires_grad}
    ranks.on_first(lambda: wrapped.save_pretrained(folder, state_dict=state, save_embedding_layers=False))


def save_model(model: Any, folder: Path) -> None:
    files: list[Path] = []
    state: dict[str, Tensor] = {}

    def write() -> None:
        model.save_pretrained(folder, state_dict=state)
        files.append((folder / "model.safetensors").rename(folder / f"{len(files)}.part"))
        state.clear()

    size = 0
    for layer in models.by_layer(merged(model, wide=True)):
        if size >= FILE_BYTES:
            ranks.on_first(write)
            size = 0
        size += sum(weight.nbytes for weight in layer.values())
        state.update({name: weight.to("cpu", copy=True) for name, weight in layer.items() if ranks.rank() == 0})
    ranks.on_first(write)
    ranks.on_first(lambda: _name(files, folder))
    if lora.adapters(model):  # or from_pretrained would round them as it loads
        ranks.on_first(lambda: _declare_fp32(folder))


def _declare_fp32(folder: Path) -> None:
    path = folder / "config.json"
    path.write_text(re.sub(r'("(?:torch_)?dtype": )"bfloat16"', r'\1"float32"', path.read_text()))


def _name(files: list[Path], folder: Path) -> None:
    if len(files) == 1:
        files[0].rename(folder / "model.safetensors")
        return
    files = [file.rename(folder / f"model-{n:05}-of-{len(files):05}.safetensors") for n, file in enumerate(files, 1)]
    places = {name: file.name for file in files for name in safe_open(file, "pt").keys()}  # noqa: SIM118 (no dict)
    index = {"metadata": {"total_size": sum(file.stat().st_size for file in files)}, "weight_map": places}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=1))
