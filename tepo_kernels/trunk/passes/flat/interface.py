"""transformers calls our attention through its attention and mask interfaces, for as long as a config names it."""

import contextlib
import dataclasses
import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import causal_mask_function

from ...._compat.transformers_internals import attention_implementation, set_attention_implementation
from ...plan.tree import Tree
from ..recomputation import RunningPasses
from . import mixers
from .kernels import has_flash
from .masks import local_reach, reach_with_images
from .pieces import Pieces, running_piece
from .row import FlatRow
from .segments import Reach

NAME = "tepo_packed"

# Of the tensors that layers pass to their attention function, we use the sinks, and the other two are not needed.
_KNOWN_TENSORS = ("s_aux", "position_ids", "cache_position")

_running: RunningPasses["FlatPass"] = RunningPasses()


@dataclasses.dataclass
class _Switch:
    original: str  # the attention that the config named before
    users: int = 0  # the passes that need it to name ours


# This holds the configs that name our attention at this moment, by their ids. It is empty between passes.
_switches: dict[int, _Switch] = {}


@contextlib.contextmanager
def _switched_to_ours(config: Any) -> Iterator[None]:
    switch = _switches.setdefault(id(config), _Switch(attention_implementation(config)))
    switch.users += 1
    set_attention_implementation(config, NAME)
    try:
        yield
    finally:
        switch.users -= 1
        if not switch.users:
            set_attention_implementation(config, switch.original)
            del _switches[id(config)]


class FlatPass:
    """Runs `tree` as one row.

    Args:
        tree: The prefix tree.
        configs: The configs that choose the attention of the model's layers.
        modules_with_mixers: The Python modules whose convolutions and recurrences must follow the tree.
        isolate_nan: Use only kernels that read nothing beyond a sequence's own tokens.
        image_blocks: Where the images are in the row, if token types tell the model so.
        pieces: The layers that run the row in pieces, if any do.
    """

    def __init__(
        self,
        tree: Tree,
        configs: list[Any],
        modules_with_mixers: list[str],
        isolate_nan: bool,
        image_blocks: list[slice] | None,
        pieces: Pieces | None,
    ) -> None:
        self.whole_row = FlatRow(tree, not isolate_nan, image_blocks)
        self.pieces = pieces
        self.configs = configs
        self.modules_with_mixers = modules_with_mixers
        self.refusal: str | None = None
        self.follows_the_tree = False  # Our attention, or one of our mixers, has been called.

    @property
    def row(self) -> FlatRow:
        """These are the tokens that the running layer has been given."""
        return running_piece() or self.whole_row

    @contextlib.contextmanager
    def during_forward(self) -> Iterator[None]:
        layers_in_pieces = self.pieces.installed(self.whole_row) if self.pieces else contextlib.nullcontext()
        with _running.forward_of(self), self._model_patched(), layers_in_pieces:
            yield
        if not self.follows_the_tree:
            self.refuse("it does not use transformers' attention interface")

    @contextlib.contextmanager
    def during_backward(self) -> Iterator[None]:
        with _running.backward_of(self), self._model_patched():
            yield

    @contextlib.contextmanager
    def _model_patched(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for config in self.configs:
                stack.enter_context(_switched_to_ours(config))
            stack.enter_context(mixers.wrapped(self.modules_with_mixers, _running))
            yield

    def refuse(self, reason: str | None) -> None:
        """Keeps the first reason that it is given."""
        self.refusal = self.refusal or reason


class _Mask:
    """Takes the mask's place among a layer's arguments, so that a layer that is recomputed still finds its pass.

    Wrappers such as FSDP rebuild dataclasses, tuples and dicts, so it is none of those.
    """

    def __init__(self, owner: FlatPass, reach: Reach) -> None:
        self.owner = owner
        self.reach = reach


def is_about_our_mask(error: Exception) -> bool:
    """Says whether a model raised this error because it took our mask for a tensor."""
    return isinstance(error, AttributeError | TypeError) and repr(_Mask.__name__) in str(error)


@torch.compiler.disable
def _make_mask(mask_function: Any, local_size: int | None = None, use_vmap: bool = False, **options: Any) -> _Mask:
    owner = _running.in_forward()
    assert owner is not None

    reach = None
    if local_size is not None and not use_vmap and owner.row.image_blocks is None:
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
    return _Mask(owner, reach)


def _why_not_ours(query: Tensor, key: Tensor, mask: Any, options: dict[str, Any]) -> str | None:
    """Says why our attention would not compute what this call asks for, or returns None."""
    if not isinstance(mask, _Mask):
        return "it builds its own attention mask"
    if len(query) != 1 or not query.shape[2] == key.shape[2] == mask.owner.row.length:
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
    owner = attention_mask.owner if isinstance(attention_mask, _Mask) else _running.in_forward()
    if owner is None:
        return _attend_as_before(module, query, key, value, attention_mask, **options)

    owner.follows_the_tree = True
    owner.refuse(_why_not_ours(query, key, attention_mask, options))
    if owner.refusal:
        rows, heads, tokens, _ = query.shape
        return value.new_zeros(rows, tokens, heads, value.shape[3]), None

    device = value.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else value.dtype
    query, key, value = (states.squeeze(0).transpose(0, 1).to(dtype) for states in (query, key, value))
    sinks = options.get("s_aux")
    scale = options.get("scaling")
    dropout = options.get("dropout", 0.0)
    row = owner.row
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
    switch = _switches.get(id(getattr(module, "config", None)))
    needs_no_mask = switch is not None and (switch.original == "sdpa" or "flash" in switch.original)
    return needs_no_mask and has_flash(query, key, value, dropout=0.0)


def _attend_as_before(module: Any, *arguments: Any, **options: Any) -> Any:
    """Calls the model's own attention.

    That serves an ordinary batch, and a pass that was not packed but is recomputed beside one that was.
    """
    original = _switches[id(module.config)].original
    eager = getattr(sys.modules[type(module).__module__], "eager_attention_forward", None)
    set_attention_implementation(module.config, original)  # FlashAttention reads its version from there.
    try:
        return AttentionInterface().get(original, eager)(module, *arguments, **options)
    finally:
        set_attention_implementation(module.config, NAME)


AttentionInterface.register(NAME, _attend)
AttentionMaskInterface.register(NAME, _make_mask)
