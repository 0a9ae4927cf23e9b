"""transformers calls our attention through its attention and mask interfaces, for as long as a config names it."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import causal_mask_function

from ...._compat.transformers_internals import ATTENTION_IMPLEMENTATION
from ...patches import Patch
from ..recomputation import running_pass
from . import own_attention
from .flat_pass import FlatPass
from .masks import local_reach, reach_with_images
from .row import FlatRow
from .segments import Reach

NAME = "tepo_packed"

# Of the tensors that layers pass to their attention function, we use the sinks, and the other two are not needed.
_KNOWN_TENSORS = ("s_aux", "position_ids", "cache_position")


def attention_patches(configs: list[Any]) -> list[Patch]:
    """Returns the patches under which the layers of these configs call our attention."""
    return [Patch(vars(config), ATTENTION_IMPLEMENTATION, NAME) for config in configs]


class _Mask:
    """Takes the mask's place among a layer's arguments.

    Wrappers such as FSDP rebuild dataclasses, tuples and dicts, so it is none of those.
    """

    def __init__(self, reach: Reach) -> None:
        self.reach = reach

    def __getitem__(self, index: Any) -> "_Mask":
        """Gemma-4 slices its masks before the layers that share keys, even if that leaves them whole."""
        parts = index if isinstance(index, tuple) else (index,)
        if not all(isinstance(part, slice) and part in (slice(None), slice(0, None)) for part in parts):
            raise TypeError(f"{type(self).__name__!r} can only be taken whole")
        return self


def is_about_our_mask(error: Exception) -> bool:
    """Says whether a model raised this error because it took our mask for a tensor."""
    return isinstance(error, AttributeError | TypeError) and repr(_Mask.__name__) in str(error)


@torch.compiler.disable
def _make_mask(**options: Any) -> Any:
    owner = running_pass(FlatPass)
    if owner is None:
        own_mask = AttentionMaskInterface().get(own_attention.name_in(options["config"]))
        return own_mask and own_mask(**options)

    mask_function = options["mask_function"]
    local_size = options.get("local_size")
    reach = None
    if local_size is not None and not options.get("use_vmap") and owner.row.image_blocks is None:
        reach = local_reach(mask_function, local_size, options.get("device"))
    elif mask_function is causal_mask_function:
        reach = Reach()

    blocks = owner.row.image_blocks
    if blocks is not None and reach is None:
        window = local_size or getattr(options.get("config"), "sliding_window", None)
        reach = reach_with_images(mask_function, blocks, owner.row.length, window, options.get("device"))

    if reach is None:
        owner.refuse("its mask is more than causal with a window")
        reach = Reach()
    return _Mask(reach)


def _why_not_ours(query: Tensor, key: Tensor, mask: Any, tokens: int, options: dict[str, Any]) -> str | None:
    """Says why our attention would not compute what this call asks for, or returns None."""
    if not isinstance(mask, _Mask):
        return "it builds its own attention mask"
    if len(query) != 1 or not query.shape[2] == key.shape[2] == tokens:
        return "it attends to more than its input"

    tensors = [name for name, value in options.items() if isinstance(value, Tensor) and name not in _KNOWN_TENSORS]
    sinks = options.get("s_aux")
    if sinks is not None and sinks.shape != query.shape[1:2]:
        return "its attention has sinks that are not one for each head"
    if sinks is not None and mask.reach.images_both_ways:
        return "its attention has sinks, and looks both ways within an image"
    if tensors:
        return f"its attention has {tensors[0]}"
    if options.get("softcap"):
        return "its attention has a softcap"
    return None


@torch.compiler.disable
def _attend(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, attention_mask: Any, **options: Any
) -> tuple[Tensor, None]:
    """Takes [1,heads,tokens,size] and returns [1,tokens,heads,size], as every attention of transformers does."""
    owner = running_pass(FlatPass)
    if owner is None:
        return own_attention.attend(module, query, key, value, attention_mask, **options)

    owner.serve()
    row = owner.row
    owner.refuse(_why_not_ours(query, key, attention_mask, row.own_length, options))
    if owner.reason:
        rows, heads, tokens, _ = query.shape
        return value.new_zeros(rows, tokens, heads, value.shape[3]), None

    device = value.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else value.dtype
    query, key, value = (states if states.dtype == dtype else states.to(dtype) for states in (query, key, value))
    query, key, value = row.exchange.to_heads(row.length, _by_token(query), _by_token(key), _by_token(value))
    key = row.behind_earlier_tokens(key, attention_mask.reach)
    value = row.behind_earlier_tokens(value, attention_mask.reach)
    output = _on_the_tree(module, row, attention_mask.reach, query, key, value, options)
    return row.exchange.to_tokens(output)[None], None


def _on_the_tree(
    module: nn.Module, row: FlatRow, reach: Reach, query: Tensor, key: Tensor, value: Tensor, options: dict[str, Any]
) -> Tensor:
    """Takes and returns [tokens,heads,size]."""
    sinks = options.get("s_aux")
    scale = options.get("scaling")
    dropout = options.get("dropout", 0.0)
    if sinks is None and own_attention.serves(module, row, reach, query, key, value):
        return own_attention.on_equal_rows(module, row, query, key, value, scale, dropout)
    own_sinks = None if sinks is None else row.exchange.own_heads(sinks).float()
    return row.kernels(reach).attend(query, key, value, reach, scale=scale, dropout=dropout, sinks=own_sinks)


def _by_token(states: Tensor) -> Tensor:
    """Turns [1,heads,tokens,size] into [tokens,heads,size]."""
    return states.squeeze(0).transpose(0, 1)


AttentionInterface.register(NAME, _attend)
AttentionMaskInterface.register(NAME, _make_mask)
