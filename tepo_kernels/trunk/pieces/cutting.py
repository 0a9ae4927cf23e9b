"""This module decides which of a model's checkpointed layers may run in pieces, and for which that saves memory."""

import dataclasses
from typing import Any

import torch

from ..._compat import deepspeed_internals
from ..model.language_model import LanguageModel
from .checkpoints import CheckpointedLayer, checkpointed_layers

# A product of this many rows keeps a GPU busy.
_SMALLEST_DEFAULT_PIECE = 4096

# By default, one piece's activations may take this share of a GPU's memory.
_SHARE_OF_THE_MEMORY = 1 / 16


@dataclasses.dataclass
class Cutting:
    """Says which layers run in pieces. It holds their paths, so that it does not keep the model alive."""

    paths: list[str] = dataclasses.field(default_factory=list)
    reason: str | None = None  # why some checkpointed layers, or all of them, run whole
    needs_equal_counts: bool = False  # ZeRO-3 gathers weights for each piece, so all its ranks need equally many.

    def layers(self, lm: LanguageModel) -> dict[str, CheckpointedLayer]:
        """Returns those of the layers that would checkpoint themselves if the model ran now."""
        found = checkpointed_layers(lm.inner) if self.paths else ()
        return {path: layer for path, layer in found if path in self.paths and layer.is_checkpointing}

    def describe(self) -> str:
        if not self.paths:
            return f"whole, since {self.reason}"
        if self.reason:
            return f"the last {len(self.paths)} run in pieces, and no more, since {self.reason}"
        return "they run in pieces of at most max_layer_tokens"


def activations_per_token(config: Any) -> int:
    """Estimates the numbers that one layer's backward holds. For Qwen2.5-7B, that is 41 hidden states."""
    widths = [getattr(config, name, None) for name in ("moe_intermediate_size", "intermediate_size")]
    mlp_width = next((width for width in widths if isinstance(width, int)), 4 * config.hidden_size)
    experts = getattr(config, "num_experts_per_tok", None)
    return int(9 * config.hidden_size + 6 * mlp_width * (experts if isinstance(experts, int) and experts else 1))


def default_max_layer_tokens(config: Any, device: torch.device) -> int:
    """Returns larger pieces where memory is plentiful, since summing the gradients of three or more costs time.

    It goes by the device's total memory. The free memory would differ between ranks, and after a run is resumed.
    """
    properties = getattr(torch.get_device_module(device), "get_device_properties", None)
    if device.type == "cpu" or properties is None:
        return tokens_of_a_piece(config, None)
    return tokens_of_a_piece(config, properties(device).total_memory)


def tokens_of_a_piece(config: Any, gpu_bytes: float | None) -> int:
    """Returns the default for a GPU with so much memory, or for a CPU."""
    if gpu_bytes is None:
        return _SMALLEST_DEFAULT_PIECE
    bytes_per_token = 2 * activations_per_token(config)  # in 16 bits
    tokens = int(_SHARE_OF_THE_MEMORY * gpu_bytes / bytes_per_token)
    return max(tokens - tokens % 1024, _SMALLEST_DEFAULT_PIECE)


def worth_cutting(lm: LanguageModel, layers: dict[str, CheckpointedLayer], kept_per_token: dict[str, int]) -> Cutting:
    """Chooses among the layers that passed the trial, which `kept_per_token` lists in the order in which they ran.

    A layer in pieces keeps its keys and values until its backward. Two pieces save half of one layer's activations, so
    all layers together may keep that much. The last layers come first, since memory peaks as backward starts.
    """
    room = activations_per_token(lm.text_config) // 2
    paths: list[str] = []
    for path, kept in reversed(kept_per_token.items()):
        is_offloaded = layers[path].saving_hooks() is not None
        room -= 0 if is_offloaded else kept
        if room < 0:
            break
        paths.append(path)

    reason = None
    if len(paths) < len(kept_per_token):
        reason = "the other layers' keys and values would take more memory than pieces save"
    return Cutting(paths, reason, any(map(deepspeed_internals.is_partitioned, lm.inner.parameters())))
