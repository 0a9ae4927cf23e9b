"""transformers calls our attention through its attention and mask interfaces, for as long as a config names it."""

import contextlib
import contextvars
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import causal_mask_function

from ...._compat.transformers_internals import attention_implementation, set_attention_implementation
from ...plan.tree import Tree
from .kernels import Kernels
from .segments import Reach

NAME = "tepo_packed"

# Layers pass these tensors on to their attention function, which does not need them.
_HARMLESS_TENSORS = ("position_ids", "cache_position")

_running_pass: contextvars.ContextVar["FlatPass | None"] = contextvars.ContextVar("flat_pass", default=None)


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
    """Runs `tree` as one row, through the layers whose attention `configs` choose.

    With `isolate_nan`, it uses only kernels that read nothing beyond a sequence's own keys.
    """

    def __init__(self, tree: Tree, configs: list[Any], isolate_nan: bool = False) -> None:
        self.kernels = Kernels(tree, allow_varlen=not isolate_nan)
        self.configs = configs
        self.length = len(tree.first)
        self.refusal: str | None = None
        self.attention_was_called = False

    @contextlib.contextmanager
    def during_forward(self) -> Iterator[None]:
        token = _running_pass.set(self)
        try:
            with self.during_backward():
                yield
        finally:
            _running_pass.reset(token)
        if not self.attention_was_called:
            self.refuse("it does not use transformers' attention interface")

    @contextlib.contextmanager
    def during_backward(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for config in self.configs:
                stack.enter_context(_switched_to_ours(config))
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


def _local_reach(allows: Callable[..., Tensor], size: int, device: torch.device | None) -> Reach | None:
    """Asks the model's own mask function about the tokens around its edges, to tell a window from chunks."""
    keys = torch.tensor([edge + step for edge in (1, size, 2 * size) for step in (-1, 0, 1)], device=device)
    queries = keys[:, None]
    zero = keys[:1]
    seen = allows(zero, zero, queries, keys)  # The first two arguments are the row and the head.

    causal = keys <= queries
    if (seen == causal & (queries - keys < size)).all():
        return Reach(window=size)
    if (seen == causal & (queries // size == keys // size)).all():
        return Reach(chunk=size)
    return None


@torch.compiler.disable
def _make_mask(mask_function: Any, local_size: int | None = None, use_vmap: bool = False, **options: Any) -> _Mask:
    owner = _running_pass.get()
    assert owner is not None

    reach = None
    if local_size is not None and not use_vmap:
        reach = _local_reach(mask_function, local_size, options.get("device"))
    elif mask_function is causal_mask_function:
        reach = Reach()

    if reach is None:
        owner.refuse("its mask is more than causal with a window")
        reach = Reach()
    return _Mask(owner, reach)


def _why_not_ours(query: Tensor, key: Tensor, mask: Any, options: dict[str, Any]) -> str | None:
    """Says why our attention would not compute what this call asks for, or returns None."""
    if not isinstance(mask, _Mask):
        return "it builds its own attention mask"
    if len(query) != 1 or not query.shape[2] == key.shape[2] == mask.owner.length:
        return "it attends to more than its input"

    tensors = [name for name, value in options.items() if isinstance(value, Tensor) and name not in _HARMLESS_TENSORS]
    if "s_aux" in tensors:
        return "its attention has sinks"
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
    owner = attention_mask.owner if isinstance(attention_mask, _Mask) else _running_pass.get()
    if owner is None:
        return _attend_as_before(module, query, key, value, attention_mask, **options)

    owner.attention_was_called = True
    owner.refuse(_why_not_ours(query, key, attention_mask, options))
    if owner.refusal:
        rows, heads, tokens, _ = query.shape
        return value.new_zeros(rows, tokens, heads, value.shape[3]), None

    device = value.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else value.dtype
    query, key, value = (states.squeeze(0).transpose(0, 1).to(dtype) for states in (query, key, value))
    output = owner.kernels.attend(
        query, key, value, attention_mask.reach, scale=options.get("scaling"), dropout=options.get("dropout", 0.0)
    )
    return output[None], None


def _attend_as_before(module: Any, *arguments: Any, **options: Any) -> Any:
    """Serves a pass that was not packed, and that is recomputed in the same backward pass as one that was."""
    original = _switches[id(module.config)].original
    eager = getattr(sys.modules[type(module).__module__], "eager_attention_forward", None)
    set_attention_implementation(module.config, original)  # FlashAttention reads its version from there.
    try:
        return AttentionInterface().get(original, eager)(module, *arguments, **options)
    finally:
        set_attention_implementation(module.config, NAME)


AttentionInterface.register(NAME, _attend)
AttentionMaskInterface.register(NAME, _make_mask)
