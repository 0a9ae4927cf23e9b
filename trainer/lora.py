"""This module adds PEFT's LoRA adapters to a model, and finds the weights that they change."""

import contextlib
import json
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import nn

from tepo_kernels._compat import deepspeed_internals

from . import models, ranks
from .errors import UserError
from .recipes import Recipe
from .settings import Settings


def _fused_experts(model: Any) -> list[str]:
    """Returns the names, such as `experts.down_proj`, of the weights that stack one matrix for each expert."""
    config = model.config.get_text_config().to_dict()
    counts = [value for key, value in config.items() if "experts" in key]
    names = set()
    for path, module in model.named_modules():
        for name, parameter in module.named_parameters(recurse=False):
            shape = deepspeed_internals.full_shape(parameter)
            if len(shape) == 3 and shape[0] in counts and not isinstance(module, nn.Conv1d):
                names.add(f"{path.rpartition('.')[2]}.{name}")
    return sorted(names)


def _no_such_target(target: str, model: nn.Module, experts: list[str]) -> UserError:
    linear_layers = [path for path, layer in model.named_modules() if isinstance(layer, nn.Linear)]
    known = {path.rpartition(".")[2] for path in linear_layers + experts}
    return UserError(f"lora_targets names {target}, which the model lacks; it has {', '.join(sorted(known))}.")


def _targets(model: Any, recipe: Recipe) -> dict[str, Any]:
    """Returns the options of `LoraConfig` that name the layers and the fused experts to adapt."""
    experts = _fused_experts(model) if recipe.lora_fused_experts else []
    if recipe.lora_targets in ([], ["all-linear"]):
        return {"target_modules": "all-linear", "target_parameters": experts or None}

    layer_names = {path.rpartition(".")[2] for path, _ in model.named_modules()}
    layers = []
    parameters = []
    for target in recipe.lora_targets:
        # A target may name the experts' module, or one of its weights.
        named = [name for name in experts if f".{target}".endswith(f".{name}") or target in name.split(".")]
        parameters += [target] if named and "." in target else named
        is_a_layer = target.rpartition(".")[2] in layer_names | {"all-linear"}
        if is_a_layer and not any(name.startswith(f"{target}.") for name in named):
            layers.append(target)
        elif not named:
            raise _no_such_target(target, model, experts)
    return {"target_modules": layers, "target_parameters": parameters or None}


def add(model: Any, recipe: Recipe) -> Any:
    """Changes the model's own layers, and returns PEFT's wrapper around it."""
    import peft

    torch.manual_seed(ranks.derive_seed(recipe.seed, "lora"))
    rank = recipe.lora_rank or 0
    config = peft.LoraConfig("CAUSAL_LM", r=rank, lora_alpha=recipe.lora_alpha or 2 * rank, **_targets(model, recipe))
    is_tied = model.get_input_embeddings().weight is model.get_output_embeddings().weight
    try:
        wrapped = peft.get_peft_model(model, config, autocast_adapter_dtype=False).eval()
    except ValueError as error:
        raise UserError(f"lora_targets cannot be used: {str(error)[:300]}") from None
    ends = (model.get_input_embeddings(), model.get_output_embeddings())
    if is_tied and any(hasattr(end, "base_layer") for end in ends):
        raise UserError("lora_targets names one of two tied layers, which could not be merged; leave it out.")
    return wrapped


def adapters(model: Any) -> dict[int, list[Any]]:
    """Returns the adapted layers, by the id of the weight that each changes."""
    layers_of_weight: dict[int, list[Any]] = {}
    for layer in model.modules():
        if hasattr(type(layer), "get_delta_weight"):
            weight = layer.get_param() if hasattr(layer, "get_param") else layer.get_base_layer().weight
            layers_of_weight.setdefault(id(weight), []).append(layer)
    return layers_of_weight


def without_frozen_weights_in_its_state(adapted: Any) -> contextlib.AbstractContextManager[object]:
    """DeepSpeed leaves a frozen weight out of a checkpoint under its first name alone, and so keeps a tied head."""

    def drop_them(model: nn.Module, state: dict[str, torch.Tensor], *_: object) -> None:
        for name, parameter in model.named_parameters(remove_duplicate=False):
            if not parameter.requires_grad:
                state.pop(name, None)

    return contextlib.nullcontext() if adapted is None else adapted.register_state_dict_post_hook(drop_them)


def is_an_adapter(model: str | None) -> bool:
    """Says whether the model is a folder that holds an adapter alone."""
    return Path(model or "", "adapter_config.json").is_file() and not Path(model or "", "config.json").exists()


def base_of(adapter: Path) -> str:
    return str(json.loads((adapter / "adapter_config.json").read_bytes())["base_model_name_or_path"])


def merge(settings: Settings, to: Path) -> None:
    """Saves the adapter's base with the adapter folded in. That is in fp32, since bf16 would round a small one away."""
    import peft

    folder = Path(str(settings.model))
    base = base_of(folder)
    model = models.load_model(settings.model_copy(update={"model": base, "bf16": False}))
    peft.PeftModel.from_pretrained(model, folder, torch_device="cpu").merge_and_unload().save_pretrained(to)
    source = folder if (folder / "tokenizer_config.json").is_file() else base
    transformers.AutoTokenizer.from_pretrained(source, trust_remote_code=settings.trust_remote_code).save_pretrained(to)
