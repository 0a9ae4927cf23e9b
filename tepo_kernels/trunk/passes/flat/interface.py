"""transformers calls our attention through its attention and mask interfaces, for as long as a config names it."""

import copy
import sys
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import causal_mask_function

from ...._compat.transformers_internals import ATTENTION_IMPLEMENTATION
from ...patches import Patch, unpatched
from ..recomputation import running_pass
from .attention import has_flash
from .flat_pass import FlatPass
from .masks import local_reach, reach_with_images
from .segments import Reach

NAME = "tepo_packed"

# Of the tensors that layers pass to their attention function, we use the sinks, and the other two are not needed.
_KNOWN_TENSORS = ("s_aux", "position_ids", "cache_position")


def attention_patches(configs: list[Any]) -> list[Patch]:
    """Returns the patches under which the layers of these configs call our attention."""
    return [Patch(vars(config), ATTENTION_IMPLEMENTATION, NAME) for config in configs]


def _own_attention(config: Any) -> str:
    return str(unpatched(vars(config), ATTENTION_IMPLEMENTATION))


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
        own_mask = AttentionMaskInterface().get(_own_attention(options["config"]))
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
        return _attend_as_before(module, query, key, value, attention_mask, **options)

    owner.serve()
    row = owner.row
    owner.refuse(_why_not_ours(query, key, attention_mask, row.length, options))
    if owner.reason:
        rows, heads, tokens, _ = query.shape
        return value.new_zeros(rows, tokens, heads, value.shape[3]), None

    device = value.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else value.dtype
    query, key, value = (states.squeeze(0).transpose(0, 1).to(dtype) for states in (query, key, value))
    sinks = options.get("s_aux")
    scale = options.get("scaling")
    dropout = options.get("dropout", 0.0)
    reach = attention_mask.reach
    if sinks is None and _is_an_ordinary_batch(owner, reach) and _own_attention_is_fast(module, query, key, value):
        q, k, v = (states.unflatten(0, (row.equal_rows, -1)).transpose(1, 2) for states in (query, key, value))
        output, _ = _attend_as_before(module, q, k, v, None, scaling=scale, dropout=dropout, is_causal=True)
        return output.flatten(0, 1)[None], None

    output = row.kernels(reach).attend(
        query,
        row.behind_earlier_tokens(key, reach),
        row.behind_earlier_tokens(value, reach),
        reach,
        scale=scale,
        dropout=dropout,
        sinks=None if sinks is None else sinks.float(),
    )
    return output[None], None


def _is_an_ordinary_batch(owner: FlatPass, reach: Reach) -> bool:
    """Says whether the running layer has rows of one length, with nothing shared and with a plainly causal mask."""
    row = owner.row
    if row is not owner.whole_row or not row.allow_varlen or row.equal_rows is None:
        return False
    return not reach.images_both_ways and reach.within(row.tree.node.shape[1]) == Reach()


def _own_attention_is_fast(module: nn.Module, query: Tensor, key: Tensor, value: Tensor) -> bool:
    """It may then be cuDNN's or FlashAttention 3, which are faster than torch's flash kernel on an H100."""
    name = _own_attention(module.config) if hasattr(module, "config") else ""
    needs_no_mask = name == "sdpa" or "flash" in name
    return needs_no_mask and has_flash(query, key, value, dropout=0.0)


class _WithItsOwnAttention:
    """Answers for a layer, but has a config that names the layer's own attention. FlashAttention reads it."""

    def __init__(self, module: Any) -> None:
        self._module = module
        self.config = copy.copy(module.config)
        vars(self.config)[ATTENTION_IMPLEMENTATION] = _own_attention(module.config)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


def _attend_as_before(module: Any, *arguments: Any, **options: Any) -> Any:
    """Calls the model's own attention. That serves an ordinary batch, and a call that belongs to no flat pass."""
    eager = getattr(sys.modules[type(module).__module__], "eager_attention_forward", None)
    attend = AttentionInterface().get(_own_attention(module.config), eager)
    return attend(_WithItsOwnAttention(module), *arguments, **options)


AttentionInterface.register(NAME, _attend)
AttentionMaskInterface.register(NAME, _make_mask)
