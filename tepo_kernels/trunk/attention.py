"""Attention over one flat row, by its plan. transformers calls it through its attention and mask interfaces."""

import contextlib
import contextvars
import dataclasses
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention.bias import causal_lower_right
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.masking_utils import causal_mask_function

from .plan import Attention, Bucket

NAME = "tepo_packed"
_HARMLESS = ("position_ids", "cache_position")  # tensors that a layer passes on, and that no attention needs


@dataclasses.dataclass
class Pass:
    """One forward pass. It notes what it cannot honour, since raising would leave a sharded model half gathered."""

    plan: Attention
    refusal: str | None = None
    dtype: torch.dtype | None = None  # of attention, once that has run


@dataclasses.dataclass
class _Mask:
    """Takes the mask's place among a layer's arguments, so that a layer that is recomputed still has its plan."""

    owner: Pass
    window: int | None
    allows: Callable[..., Tensor]


_current: contextvars.ContextVar[Pass | None] = contextvars.ContextVar("pass", default=None)
_originals: dict[int, str] = {}  # the implementation of each config that is switched to ours, by its id


@torch.compiler.disable
def _mask(mask_function: Any, local_size: int | None = None, use_vmap: bool = False, **_: Any) -> _Mask:
    owner = _current.get()
    assert owner is not None
    if use_vmap or (local_size is None and mask_function is not causal_mask_function):
        owner.refusal = "its mask is more than causal with a window"
    return _Mask(owner, local_size, mask_function)


def _refusal(query: Tensor, key: Tensor, mask: Any, options: dict[str, Any]) -> str | None:
    if not isinstance(mask, _Mask):
        return "it builds its own attention mask"
    if not (len(query) == 1 and query.shape[2] == key.shape[2] == len(mask.owner.plan.results)):
        return "it attends to more than its input"
    extras = [name for name, value in options.items() if isinstance(value, Tensor) and name not in _HARMLESS]
    if options.get("softcap") or extras:
        return f"its attention has {'sinks' if 's_aux' in extras else extras[0] if extras else 'a softcap'}"
    return None


def _gathered(states: Tensor, index: Tensor, shapes: list[tuple[int, int]]) -> list[Tensor]:
    """[1,heads,tokens,size] to [segments,heads,width,size] for each bucket."""
    slots = states[0].transpose(0, 1).index_select(0, index.to(states.device))
    parts = slots.split([segments * width for segments, width in shapes])
    return [part.unflatten(0, shape).transpose(1, 2) for part, shape in zip(parts, shapes, strict=True)]


def _attend(query: Tensor, key: Tensor, value: Tensor, bucket: Bucket, mask: _Mask, **options: Any) -> Tensor:
    if (mask.window is not None and bucket.width > mask.window) or (bucket.skipped and query.is_cpu):
        columns = torch.arange(bucket.width, device=query.device)
        options["attn_mask"] = mask.allows(columns[:1], columns[:1], columns[bucket.skipped :, None], columns)
    elif bucket.skipped:  # this mask reaches the flash kernel
        options["attn_mask"] = causal_lower_right(bucket.width - bucket.skipped, bucket.width)
    else:
        options["is_causal"] = True
    if (repeats := query.shape[1] // key.shape[1]) > 1:
        # On a GPU, only the flash kernel takes grouped heads.
        flash = "is_causal" in options and key.itemsize == 2 and key.shape[-1] == value.shape[-1] <= 256
        if query.is_cpu or flash:
            options["enable_gqa"] = True
        else:
            key, value = key.repeat_interleave(repeats, 1), value.repeat_interleave(repeats, 1)
    return F.scaled_dot_product_attention(query, key, value, **options).transpose(1, 2).flatten(0, 1)


@torch.compiler.disable
def _attention(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, attention_mask: Any, **options: Any
) -> tuple[Tensor, None]:
    owner = attention_mask.owner if isinstance(attention_mask, _Mask) else _current.get()
    if owner is None:
        return _as_before(module, query, key, value, attention_mask, **options)
    owner.refusal, owner.dtype = owner.refusal or _refusal(query, key, attention_mask, options), value.dtype
    if owner.refusal:
        return value.new_zeros(len(query), query.shape[2], query.shape[1], value.shape[3]), None
    buckets, keys, queries, results = owner.plan
    shapes = [(bucket.segments, bucket.width) for bucket in buckets]
    parts = (
        _gathered(query.to(value.dtype), queries, [(b.segments, b.width - b.skipped) for b in buckets]),
        _gathered(key.to(value.dtype), keys, shapes),
        _gathered(value, keys, shapes),
    )
    scaling = {"scale": options.get("scaling"), "dropout_p": options.get("dropout", 0.0)}
    found = [
        _attend(q, k, v, bucket, attention_mask, **scaling) for q, k, v, bucket in zip(*parts, buckets, strict=True)
    ]
    return torch.cat(found).index_select(0, results.to(value.device))[None], None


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


def _switch(configs: list[Any]) -> Callable[[], None]:
    """Points the configs at our attention, and gives what points them back."""
    switched = [config for config in configs if id(config) not in _originals]
    for config in switched:
        _originals[id(config)], config._attn_implementation = config._attn_implementation, {"": NAME}

    def restore() -> None:
        while switched:
            config = switched.pop()
            config._attn_implementation = {"": _originals.pop(id(config))}

    return restore


@contextlib.contextmanager
def following(this: Pass, configs: list[Any]) -> Iterator[None]:
    restore, token = _switch(configs), _current.set(this)
    try:
        yield
    finally:
        _current.reset(token)
        restore()


def follow_in_backward(output: Tensor, configs: list[Any]) -> None:
    """Checkpointing, of whatever kind, runs attention again after the gradient has reached the trunk's output."""

    def switch(_: Tensor) -> None:
        restore = _switch(configs)

        def at_the_end() -> None:
            restore()

        weakref.finalize(at_the_end, restore)  # a backward that fails drops its callbacks
        torch.autograd.Variable._execution_engine.queue_callback(at_the_end)

    if output.requires_grad:
        output.register_hook(switch)
