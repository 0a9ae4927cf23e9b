"""transformers calls our attention through its attention and mask interfaces, while a config names it."""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import causal_mask_function

from ..tree import Tree
from .kernels import Kernels
from .segments import Reach

NAME = "tepo_packed"
_HARMLESS = ("position_ids", "cache_position")  # tensors that a layer passes on, and that no attention needs

_current: contextvars.ContextVar["Pass | None"] = contextvars.ContextVar("pass", default=None)
_originals: dict[int, str] = {}  # the implementation of each config that is switched to ours, by its id


class Pass:
    """One forward pass. It notes what it cannot honour, since raising would leave a sharded model half gathered."""

    def __init__(self, tree: Tree, configs: list[Any]) -> None:
        self.kernels, self.configs, self.tokens = Kernels(tree), configs, len(tree.first)
        self.refusal: str | None = None
        self.attended = False

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        switched = [config for config in self.configs if id(config) not in _originals]
        for config in switched:
            _originals[id(config)], config._attn_implementation = config._attn_implementation, {"": NAME}
        try:
            yield
        finally:
            for config in switched:
                config._attn_implementation = {"": _originals.pop(id(config))}

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            with self.installed():
                yield
        finally:
            _current.reset(token)
        if not self.attended:
            self.refusal = self.refusal or "it does not use transformers' attention interface"


class _Mask:
    """Takes the mask's place among a layer's arguments, so that a layer that is recomputed still has its pass.

    Wrappers such as FSDP rebuild dataclasses, tuples and dicts, so it is none of those.
    """

    def __init__(self, owner: Pass, reach: Reach) -> None:
        self.owner, self.reach = owner, reach


def _local_reach(allows: Callable[..., Tensor], size: int, device: torch.device | None) -> Reach | None:
    """Asks the model's own mask about the tokens around its edges."""
    keys = torch.tensor([edge + step for edge in (1, size, 2 * size) for step in (-1, 0, 1)], device=device)
    queries, zero = keys[:, None], keys[:1]
    seen, causal = allows(zero, zero, queries, keys), keys <= queries
    if (seen == causal & (queries - keys < size)).all():
        return Reach(window=size)
    return Reach(chunk=size) if (seen == causal & (queries // size == keys // size)).all() else None


@torch.compiler.disable
def _mask(mask_function: Any, local_size: int | None = None, use_vmap: bool = False, **options: Any) -> _Mask:
    owner, reach = _current.get(), Reach() if mask_function is causal_mask_function else None
    assert owner is not None
    if local_size is not None and not use_vmap:
        reach = _local_reach(mask_function, local_size, options.get("device"))
    if reach is None:
        owner.refusal = "its mask is more than causal with a window"
    return _Mask(owner, reach or Reach())


def _refusal(query: Tensor, key: Tensor, mask: Any, options: dict[str, Any]) -> str | None:
    if not isinstance(mask, _Mask):
        return "it builds its own attention mask"
    if not (len(query) == 1 and query.shape[2] == key.shape[2] == mask.owner.tokens):
        return "it attends to more than its input"
    extras = [name for name, value in options.items() if isinstance(value, Tensor) and name not in _HARMLESS]
    if options.get("softcap") or extras:
        return f"its attention has {'sinks' if 's_aux' in extras else extras[0] if extras else 'a softcap'}"
    return None


@torch.compiler.disable
def _attention(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, attention_mask: Any, **options: Any
) -> tuple[Tensor, None]:
    owner = attention_mask.owner if isinstance(attention_mask, _Mask) else _current.get()
    if owner is None:
        return _as_before(module, query, key, value, attention_mask, **options)
    owner.refusal, owner.attended = owner.refusal or _refusal(query, key, attention_mask, options), True
    if owner.refusal:
        return value.new_zeros(len(query), query.shape[2], query.shape[1], value.shape[3]), None
    device = value.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else value.dtype
    q, k, v = (states.squeeze(0).transpose(0, 1).to(dtype) for states in (query, key, value))
    found = owner.kernels.attend(q, k, v, attention_mask.reach, options.get("scaling"), options.get("dropout", 0.0))
    return found[None], None


def _as_before(module: Any, *arguments: Any, **options: Any) -> Any:
    """For a pass that was not packed, and is recomputed in the same backward as one that was."""
    module.config._attn_implementation = {"": (original := _originals[id(module.config)])}
    try:
        eager = getattr(sys.modules[type(module).__module__], "eager_attention_forward", None)
        return AttentionInterface().get(original, eager)(module, *arguments, **options)
    finally:
        module.config._attn_implementation = {"": NAME}


AttentionInterface.register(NAME, _attention)
AttentionMaskInterface.register(NAME, _mask)
