"""This module estimates the bytes that one rank holds, from a model's shapes and a recipe.

docs/long-rows.md derives the memory of a token. A test compares these estimates with the peaks that real runs log.
"""

import math
import os
import statistics
from typing import Any, NamedTuple

from tepo_kernels import trunk
from tepo_kernels._head.options import EFFICIENT_ROWS_ON_A_CPU, EFFICIENT_ROWS_ON_A_GPU

from ... import models
from ...recipes import Recipe
from ...samplers.vllm import CPU_CACHE_BYTES
from ..policy import engine

_FP32 = 4  # bytes
_LAYERS_WITHOUT_KEYS = ("linear_attention", "conv", "mamba", "mlp", "moe")
_MOST_GATHERED = 10**9  # By default, ZeRO-3 keeps so many parameters gathered for its backward pass.
_OVERHEAD_ON_A_CPU = 0.2 * 2**30  # This is measured: the libraries' buffers, and freed memory that malloc keeps.
_SAVED_SHARE = 0.75  # Of all that a layer's backward holds, its forward has saved about this much.


class Hardware(NamedTuple):
    world_size: int
    gpu_bytes: float | None  # of each GPU, or None for a CPU
    uses_vllm: bool

    @property
    def in_words(self) -> str:
        device = f"a GPU of {self.gpu_bytes / 2**30:.0f} GiB each" if self.gpu_bytes else "a CPU"
        count = "1 rank" if self.world_size == 1 else f"{self.world_size} ranks"
        return f"{count} on {device}, sampling with {'vLLM' if self.uses_vllm else 'transformers'}"


class Budget:
    """Each of its estimates maps the name of a part to its bytes."""

    def __init__(self, recipe: Recipe, model: Any, hardware: Hardware, prompts: list[list[int]], context: int) -> None:
        self.recipe = recipe
        self.hardware = hardware
        self.config = model.config.get_text_config()
        self.zero_stage = engine.stage(recipe, hardware.world_size)
        self.parameters = models.count_parameters(model)
        self.head = model.get_output_embeddings().weight
        self.largest_weight = max(parameter.numel() for parameter in model.parameters())
        self.number_bytes = 2 if recipe.bf16 else _FP32
        self.model_bytes = self.number_bytes * self.parameters.total

        prompt_lengths = list(map(len, prompts))
        self.shared_start = len(os.path.commonprefix(prompts))  # noqa: RUF071 (these are not paths)
        self.mean_prompt = statistics.fmean(prompt_lengths)
        self.longest_prompt = max(prompt_lengths)
        self.longest_response = min(recipe.max_response_tokens, context - min(prompt_lengths))
        self.longest_row = min(self.longest_prompt + self.longest_response, context)

    def sampling(self) -> dict[str, float]:
        return self._always() | (self._of_vllm() if self.hardware.uses_vllm else self._of_our_sampler())

    def updating(self) -> dict[str, float]:
        """The optimiser's step comes after the activations are gone, so only the larger of the two counts."""
        backward = {
            "activations": self._activations(),
            "the head": self._head(),
            "DeepSpeed's buffers": self._buffers(),
        }
        optimiser_step = {"the optimiser's copy of the gradients": self._of_the_optimisers_step()}
        passing = max(backward, optimiser_step, key=lambda parts: sum(parts.values()))
        return self._always() | {"gradients": self._gradients()} | passing | self._left_by_the_sampler()

    def checkpoint_bytes(self) -> float:
        """It has Adam's two moments and the fp32 weights. ZeRO-1 and ZeRO-2 also save the model's own."""
        own_weights = self.number_bytes if self.zero_stage in (1, 2) else 0
        return self.parameters.trained * (3 * _FP32 + own_weights)

    # Weights and the optimiser

    def _share(self, size: float, from_stage: int) -> float:
        """Returns a rank's share of something that ZeRO splits from this stage on."""
        return size / self.hardware.world_size if self.zero_stage >= from_stage else size

    @property
    def _trained_in_fp32(self) -> float:
        return _FP32 * self.parameters.trained

    def _always(self) -> dict[str, float]:
        has_a_reference = self.recipe.needs_a_reference and not self.recipe.lora_rank
        waits_on_the_host = self.hardware.gpu_bytes is not None and self.zero_stage < 3
        weights = self._share(self.model_bytes, from_stage=3)
        overhead = min(_OVERHEAD_ON_A_CPU, 2 * _FP32 * self.parameters.total)  # A tiny model has less.
        fp32_copies = 3 if self.zero_stage else 2  # ZeRO adds master weights to the two moments.
        return {
            "weights": weights,
            "the KL term's reference": weights if has_a_reference and not waits_on_the_host else 0,
            "the optimiser's state": self._share(fp32_copies * self._trained_in_fp32, from_stage=1),
            "ZeRO-3's share of the gradients": self._share(self._trained_in_fp32, 3) if self.zero_stage == 3 else 0,
            "the process's overhead": overhead if self.hardware.gpu_bytes is None else 0,
        }

    def _gradients(self) -> float:
        return 0 if self.zero_stage == 3 else self._share(self._trained_in_fp32, from_stage=2)

    def _of_the_optimisers_step(self) -> float:
        return self._share(self._trained_in_fp32, from_stage=1) if self.zero_stage else 0

    def _buffers(self) -> float:
        if not self.zero_stage:
            return 0
        bucket = engine.bucket_size(self.parameters.total, on_a_gpu=self.hardware.gpu_bytes is not None)
        gathered = min(self.parameters.total, _MOST_GATHERED + self.largest_weight) if self.zero_stage == 3 else 0
        return _FP32 * bucket + self.number_bytes * gathered

    # A micro-batch

    @property
    def _tokens_of_a_microbatch(self) -> float:
        recipe = self.recipe
        groups = min(recipe.minibatch_prompts, recipe.prompts_per_step)
        groups_of_a_rank = groups / self.hardware.world_size
        if recipe.pack:  # What prompts share runs once, and a response's last token does not run.
            of_a_group = self.mean_prompt - self.shared_start + recipe.group_size * (self.longest_response - 1)
            tokens_of_a_rank = self.shared_start + groups_of_a_rank * of_a_group
        else:
            tokens_of_a_rank = groups_of_a_rank * recipe.group_size * self.longest_row
        return max(min(tokens_of_a_rank, recipe.microbatch_tokens), self.longest_row)

    @property
    def _keys_and_values_per_token(self) -> int:
        """Counts the numbers of all layers that attend."""
        numbers = 0
        kinds = getattr(self.config, "layer_types", None)
        own_configs = getattr(self.config, "per_layer_config", None)  # Gemma-4's layers differ in their heads.
        for layer in range(self.config.num_hidden_layers):
            config = own_configs[layer] if own_configs else self.config
            heads = getattr(config, "num_attention_heads", 0)
            if heads and (not kinds or kinds[layer] not in _LAYERS_WITHOUT_KEYS):
                head_size = getattr(config, "head_dim", None) or config.hidden_size // heads
                numbers += 2 * (getattr(config, "num_key_value_heads", None) or heads) * head_size
        return numbers

    def _activations(self) -> float:
        tokens = self._tokens_of_a_microbatch
        layers = self.config.num_hidden_layers
        of_one_layer = trunk.activations_per_token(self.config)
        if not self.recipe.gradient_checkpointing:
            return float(self.number_bytes * tokens * of_one_layer * (1 + _SAVED_SHARE * (layers - 1)))

        piece = self.recipe.max_layer_tokens or trunk.tokens_of_a_piece(self.config, self.hardware.gpu_bytes)
        kept_per_token = layers * self.config.hidden_size
        if tokens > piece:
            kept_per_token += self._keys_and_values_per_token + 3 * self.config.hidden_size
        return float(self.number_bytes * (tokens * kept_per_token + min(tokens, piece) * of_one_layer))

    def _head(self) -> float:
        """It holds a window of logits. If it is trained in several windows, it sums its gradient in fp32."""
        row_bytes = len(self.head) * (_FP32 if self.recipe.fp32_logits else self.number_bytes)
        efficient_rows = EFFICIENT_ROWS_ON_A_CPU if self.hardware.gpu_bytes is None else EFFICIENT_ROWS_ON_A_GPU
        rows = min(self._tokens_of_a_microbatch, max(efficient_rows, self.longest_response))
        gradient = (_FP32 + self.number_bytes * self.recipe.bf16) * self.head.numel() if self.head.requires_grad else 0
        return float(min(rows * row_bytes, self.recipe.max_logits_bytes) + gradient)

    # The samplers

    def _of_vllm(self) -> dict[str, float]:
        weights = self.model_bytes / self.recipe.vllm_tensor_parallel
        if self.hardware.gpu_bytes is None:
            return {"vLLM's weights": weights, "vLLM's cache": CPU_CACHE_BYTES}
        share = self.recipe.vllm_memory_share * self.hardware.gpu_bytes
        bytes_per_token = self.number_bytes * self._keys_and_values_per_token / self.recipe.vllm_tensor_parallel
        one_row = bytes_per_token * self.longest_row
        if weights + one_row > share:
            return {"vLLM's weights and one row's cache, which EXCEED vllm_memory_share": weights + one_row}
        return {"vLLM's weights": weights, "the rest of vllm_memory_share, which is mostly its cache": share - weights}

    def _of_our_sampler(self) -> dict[str, float]:
        recipe = self.recipe
        prompts = math.ceil(recipe.prompts_per_step / self.hardware.world_size)
        responses = min(recipe.sampler_batch_size, prompts * recipe.group_size)
        prompt_tokens = math.ceil(responses / recipe.group_size) * self.longest_prompt
        reading = self.number_bytes * prompt_tokens * trunk.activations_per_token(self.config) / 2
        logits = 3 * _FP32 * responses * len(self.head)  # They are copied twice on the way to a token.
        return {
            "the sampler's copy of the weights": self.model_bytes if recipe.zero_stage == 3 else 0,
            "keys and values": self.number_bytes * self._keys_and_values_per_token * responses * self.longest_row,
            "activations and logits": max(reading, logits),
        }

    def _left_by_the_sampler(self) -> dict[str, float]:
        """A sampler sleeps in host memory, which on a CPU is the same memory."""
        if self.hardware.gpu_bytes is not None:
            return {}
        if self.hardware.uses_vllm:
            return self._of_vllm()
        return {"the sampler's copy of the weights": self.model_bytes if self.recipe.zero_stage == 3 else 0}
