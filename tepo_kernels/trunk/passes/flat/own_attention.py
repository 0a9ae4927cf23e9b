"""This module calls the model's own attention, for rows that form an ordinary batch and for calls that are not ours.

It may be cuDNN's or FlashAttention 3. On an H100, cuDNN takes little more than half the time of torch's flash kernel.
"""

import copy
import functools
import sys
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AttentionInterface

from ...._compat import torch_internals
from ...._compat.transformers_internals import ATTENTION_IMPLEMENTATION
from ...patches import unpatched
from .attention import has_flash
from .row import FlatRow
from .segments import Reach

# cuDNN plans anew for each length, which takes as long as a small model's whole pass. So rows are padded to a multiple
# of this, and long ones to one of so many lengths between two powers of two.
_SMALLEST_STEP = 128
_STEPS_IN_AN_OCTAVE = 32


def name_in(config: Any) -> str:
    return str(unpatched(vars(config), ATTENTION_IMPLEMENTATION))


def serves(module: nn.Module, row: FlatRow, reach: Reach, query: Tensor, key: Tensor, value: Tensor) -> bool:
    """Says whether these [tokens,heads,size] inputs are rows of one length that share nothing and need no mask."""
    if row.equal_rows is None or not row.allow_varlen or not hasattr(module, "config"):
        return False
    name = name_in(module.config)
    plan_key = (serves, name, reach, query.shape, key.shape, value.shape, query.dtype, query.device)
    if plan_key not in row.plans:
        is_plainly_causal = not reach.images_both_ways and reach.within(row.tree.node.shape[1]) == Reach()
        needs_no_mask = is_plainly_causal and (name == "sdpa" or "flash" in name)
        with torch_internals.without_dispatch_modes():  # Selective checkpointing expects the same operators again.
            row.plans[plan_key] = needs_no_mask and has_flash(query, key, value, dropout=0.0)
    return bool(row.plans[plan_key])


@functools.cache
def _prefers_cudnn(device: torch.device) -> bool:
    return device.type == "cuda" and torch.version.hip is None and torch.cuda.get_device_capability(device) >= (9, 0)


def _padding_for_cudnn(length: int) -> int:
    step = max(_SMALLEST_STEP, (1 << length.bit_length() - 1) // _STEPS_IN_AN_OCTAVE)
    return -length % step


def on_equal_rows(
    module: Any, row: FlatRow, query: Tensor, key: Tensor, value: Tensor, scale: float | None, dropout: float
) -> Tensor:
    """Takes and returns [tokens,heads,size]."""
    rows, length = row.tree.node.shape
    padding = _padding_for_cudnn(length) if name_in(module.config) == "sdpa" and _prefers_cudnn(query.device) else 0

    def as_a_batch(states: Tensor) -> Tensor:
        by_token = states.unflatten(0, (rows, length))
        return (F.pad(by_token, (0, 0, 0, 0, 0, padding)) if padding else by_token).transpose(1, 2)

    inputs = map(as_a_batch, (query, key, value))
    output: Tensor = attend(module, *inputs, None, scaling=scale, dropout=dropout, is_causal=True)[0]
    output = output[:, :length] if padding else output
    return output.flatten(0, 1)


class _WithItsOwnAttention:
    """Answers for a layer, but has a config that names the layer's own attention. FlashAttention reads it."""

    def __init__(self, module: Any, num_key_value_groups: int) -> None:
        self._module = module
        self.num_key_value_groups = num_key_value_groups  # Ranks that split a row may have repeated the key heads.

    @functools.cached_property
    def config(self) -> Any:
        config = copy.copy(self._module.config)
        vars(config)[ATTENTION_IMPLEMENTATION] = name_in(self._module.config)
        return config

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def attend(module: Any, query: Tensor, key: Tensor, *arguments: Any, **options: Any) -> Any:
    eager = getattr(sys.modules[type(module).__module__], "eager_attention_forward", None)
    function = AttentionInterface().get(name_in(module.config), eager)
    return function(_WithItsOwnAttention(module, query.shape[1] // key.shape[1]), query, key, *arguments, **options)
