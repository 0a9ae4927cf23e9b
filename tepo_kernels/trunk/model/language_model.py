"""This module finds the transformers model inside the wrappers that a caller holds, and reads its structure."""

import functools
import inspect
import sys
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import deepspeed_internals, torch_internals
from ..passes.flat import modules_with_mixers

# A model with multimodal rotary positions takes one axis for the text and three for time, height and width.
_MULTIMODAL_POSITION_AXES = 4

_RECURRENT_LAYER_TYPES = ("linear_attention", "mamba", "hybrid")


def find_language_model(model: nn.Module) -> tuple[str, Any]:
    """Returns the path and the outermost module that has a language-model head."""
    for path, module in model.named_modules():
        if hasattr(type(module), "get_output_embeddings") and module.get_output_embeddings() is not None:
            return path, module
    raise TypeError(f"model is a {type(model).__name__} with no language-model head; load it by AutoModelForCausalLM.")


def config_of(model: nn.Module) -> Any:
    """Returns the config of the transformers model inside these wrappers."""
    return find_language_model(model)[1].config


def has_own_weights(module: nn.Module) -> bool:
    """Says whether the module itself, and not only a child, has weights. FSDP1 turns them into plain attributes."""
    candidates = [*torch_internals.own_parameters(module).values(), vars(module).get("weight")]
    return any(isinstance(value, Tensor) for value in candidates)


@functools.cache
def _parameters_of(function: Any) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(function).parameters)


def _names_argument(module: nn.Module, name: str) -> bool:
    return name in _parameters_of(type(module).forward)


def _takes_any_argument(module: nn.Module) -> bool:
    parameters = _parameters_of(type(module).forward).values()
    return any(parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL) for parameter in parameters)


def _checkpoints_itself(module: nn.Module) -> bool:
    is_a_wrapper = torch_internals.inside_a_checkpoint_wrapper(module) is not None
    return is_a_wrapper or bool(vars(module).get("gradient_checkpointing"))


def _has_a_tower(model: Any) -> bool:
    return model.config is not model.config.get_text_config()


def _paths_above(path: str) -> list[str]:
    """For "a.b.c", returns "", "a" and "a.b"."""
    steps = path.split(".") if path else []
    return [".".join(steps[:depth]) for depth in range(len(steps))]


class LanguageModel:
    """Gives access to the parts of a model. It holds the model weakly, so that a cache of these frees its memory.

    `outer` is the model as the caller holds it, perhaps inside PEFT, DDP, FSDP or a DeepSpeed engine. `inner` is the
    transformers model inside those wrappers.
    """

    def __init__(self, model: nn.Module) -> None:
        self._outer = weakref.ref(model)
        self._inner_path, inner = find_language_model(model)
        head = inner.get_output_embeddings()
        self.head_path = next(path for path, module in inner.named_modules() if module is head)
        self.text_config = inner.config.get_text_config()
        self.attention_configs = self._find_attention_configs()
        self.modules_with_mixers = modules_with_mixers(inner)
        self.paths_with_neftune = [path for path, each in inner.named_modules() if "neftune_noise_alpha" in vars(each)]
        self._checkpointing_paths = [path for path, each in inner.named_modules() if _checkpoints_itself(each)]

        # A patched `forward`, such as verl's for Qwen's vision models, may pass the positions on without naming them.
        names_positions = _names_argument(inner, "position_ids")
        hides_positions = not names_positions and self._passes_positions_to_its_decoder()
        self.takes_positions = names_positions or hides_positions
        rope_parameters = getattr(self.text_config, "rope_parameters", None) or {}
        self.needs_positions_on_every_axis = hides_positions and "mrope_section" in rope_parameters

        self.takes_images = isinstance(getattr(inner.config, "image_token_id", None), int) and _has_a_tower(inner)
        self.numbers_images = hasattr(inner.base_model, "get_rope_index")

        # RoBERTa and its relatives skip padding by themselves, and do not start to count at 0.
        numbers_its_own = any(hasattr(type(module), "create_position_ids_from_input_ids") for module in inner.modules())
        self.takes_counted_positions = self.takes_positions and not numbers_its_own

    @property
    def outer(self) -> nn.Module:
        model = self._outer()
        assert model is not None, "Whoever holds a prepared model must also hold the model."
        return model

    @property
    def inner(self) -> Any:
        return self.outer.get_submodule(self._inner_path)

    @property
    def wrappers(self) -> list[nn.Module]:
        """These are the modules around `inner`, outermost first."""
        return [self.outer.get_submodule(path) for path in _paths_above(self._inner_path)]

    @property
    def head(self) -> nn.Module:
        return self.inner.get_submodule(self.head_path)

    @property
    def head_linear(self) -> Any:
        """This is the head itself, unless FSDP1 has given the head a wrapper of its own."""
        head = self.head
        return head.module if torch_internals.is_fsdp1_wrapper(head) else head

    @functools.cached_property
    def lends_its_head_only_for_a_call(self) -> bool:
        """Says whether a wrapper gathers or loads the head's weights for each call, and frees them afterwards."""
        for module in self.outer.modules():
            if torch_internals.is_fsdp1_wrapper(module) or torch_internals.fsdp2_parameters(module):
                return True
        return any(each.is_meta or deepspeed_internals.is_partitioned(each) for each in self.head.parameters())

    @property
    def padding_id(self) -> int:
        """This is the id to pad with. It matters to the few models that number their tokens by it."""
        found = getattr(self.text_config, "pad_token_id", None)
        return found if isinstance(found, int) and 0 <= found < self.text_config.vocab_size else 0

    @property
    def uses_the_attention_interface(self) -> bool:
        """Says whether the model's layers look up their attention by name, so that another can take its place."""
        if self.inner.is_backend_compatible():
            return True
        sources = {sys.modules.get(type(module).__module__) for module in self.inner.modules()}
        return any("ALL_ATTENTION_FUNCTIONS" in vars(source) for source in sources if source is not None)

    @property
    def carries_a_state(self) -> bool:
        """Says whether the config lists recurrent layers. The trials find those that it does not list."""
        layer_types = getattr(self.text_config, "layer_types", None) or ()
        return any(name in _RECURRENT_LAYER_TYPES for name in layer_types)

    @property
    def has_experts(self) -> bool:
        """Says whether the model routes tokens among experts, going by the settings of its config."""
        return any("expert" in name or "moe" in name for name, value in vars(self.text_config).items() if value)

    def checkpointing_modules(self) -> list[nn.Module]:
        """Returns the modules that have a checkpoint function of their own."""
        return list(map(self.inner.get_submodule, self._checkpointing_paths))

    def weighted_trunk_modules(self) -> list[nn.Module]:
        """Returns every module that contains weights, except the head and the modules that contain the head."""
        excluded = {*self.head.modules(), *map(self.inner.get_submodule, _paths_above(self.head_path))}
        trunk = [module for module in self.inner.modules() if module not in excluded]
        return [module for module in trunk if any(map(has_own_weights, module.modules()))]

    def peft_configs(self) -> list[Any]:
        """Returns the config of each PEFT adapter that the model has."""
        configs: list[Any] = []
        owners: list[Any] = [*self.wrappers, self.inner]
        for owner in owners:
            # Prompt tuning keeps its configs behind a property, and the other methods keep them in an attribute.
            if hasattr(type(owner), "peft_config") or "peft_config" in vars(owner):
                configs += owner.peft_config.values()
        return configs

    def wrappers_pass_on(self, argument: str) -> bool:
        """Says whether every wrapper's `forward` accepts this argument."""
        return all(_names_argument(wrapper, argument) or _takes_any_argument(wrapper) for wrapper in self.wrappers)

    def inputs(self, input_ids: Tensor, attention_mask: Tensor | None, position_ids: Tensor | None) -> dict[str, Any]:
        """Returns the arguments of the model's `forward`. Without `position_ids`, the model numbers the tokens."""
        if self.needs_positions_on_every_axis:
            if position_ids is None:
                position_ids = torch.arange(input_ids.shape[1], device=input_ids.device)
            if position_ids.dim() < 3:
                position_ids = position_ids.expand(_MULTIMODAL_POSITION_AXES, *input_ids.shape)

        inputs = {"input_ids": input_ids, "attention_mask": attention_mask, "use_cache": False}
        if position_ids is not None:
            inputs["position_ids"] = position_ids
        return inputs

    def _passes_positions_to_its_decoder(self) -> bool:
        inner = self.inner
        if not _takes_any_argument(inner) or not hasattr(inner, "get_decoder"):
            return False
        decoder = inner.get_decoder()
        if torch_internals.is_fsdp1_wrapper(decoder):
            decoder = decoder.module
        return _names_argument(decoder, "position_ids")

    def _find_attention_configs(self) -> list[Any]:
        """Returns the configs that choose the attention of the text layers. A layer that was copied has its own."""
        encoders = [getattr(self.inner.config, name, None) for name in ("vision_config", "audio_config")]
        encoder_types = {type(config) for config in encoders if config is not None}
        configs = {}
        for module in self.inner.modules():
            config = vars(module).get("config")
            if hasattr(config, "sub_configs") and type(config) not in encoder_types:
                configs[id(config)] = config
        return list(configs.values())
