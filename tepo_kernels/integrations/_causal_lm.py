"""Runs a transformers model with a fused op in the place of its head, after checking that the op can stand in."""

import contextlib
import inspect
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

_SHARDING_HOOKS = ("deepspeed.", "torch.distributed.")
_transforms_its_logits: weakref.WeakSet[nn.Module] = weakref.WeakSet()


class _Probe(nn.Module):
    """Takes the head's place. It keeps the hidden states, and gives one known row to see what the model does to it."""

    def __init__(self, head: nn.Module) -> None:
        super().__init__()
        self.__dict__["head"] = head
        self.inputs: list[Tensor] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.head, name)

    def forward(self, hidden: Tensor) -> Tensor:
        self.inputs.append(hidden)
        device = hidden.device.type
        self.autocast = torch.autocast(device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device))
        self.row = torch.linspace(-100, 100, self.head.out_features, device=hidden.device).view(1, 1, -1)
        return self.row.clone()

    def explains(self, logits: Tensor, logit_scale: float, softcap: float | None) -> bool:
        if len(self.inputs) != 1 or logits.shape != self.row.shape:
            return False
        expected = self.row * logit_scale
        expected = expected if softcap is None else softcap * torch.tanh(expected / softcap)
        return torch.allclose(logits.float(), expected, rtol=1e-5, atol=1e-5)


@contextlib.contextmanager
def _replaced(entries: dict[str, Any], key: str, value: Any) -> Iterator[None]:
    previous = entries.get(key)
    entries[key] = value
    try:
        yield
    finally:
        if previous is None:
            del entries[key]
        else:
            entries[key] = previous


def _unwrap(model: nn.Module) -> tuple[Any, nn.Module]:
    """The causal language model inside any wrappers, and its head."""
    for module in model.modules():
        if hasattr(type(module), "get_output_embeddings") and (head := module.get_output_embeddings()) is not None:  # type: ignore[operator]
            return module, head
    raise TypeError(f"model is a {type(model).__name__} with no language-model head; load it by AutoModelForCausalLM.")


def _obstacle(inner: nn.Module, head: nn.Module) -> str | None:
    """Why the head is more than a matrix and a bias, if that can be seen before the model runs."""
    if type(head).forward is not nn.Linear.forward or "forward" in vars(head):
        return f"it is not a plain nn.Linear, but a {type(head).__module__}.{type(head).__name__} with its own forward"
    weight = head._parameters.get("weight")
    if weight is None or not weight.is_floating_point() or weight.itemsize < 2:
        return "its weight is quantised or parametrised"
    if type(weight) is not nn.Parameter and not hasattr(weight, "placements"):
        return f"its weight is a {type(weight).__name__}"
    hooks = [*head._forward_hooks.values(), *head._forward_pre_hooks.values()]
    if not all(getattr(hook, "__module__", "").startswith(_SHARDING_HOOKS) for hook in hooks):
        return "it has forward hooks"
    return (
        "the model changes its logits by more than a scale and a softcap" if inner in _transforms_its_logits else None
    )


def _transform(config: Any) -> dict[str, Any]:
    def setting(name: str) -> Any:
        return getattr(config.get_text_config(), name, None)

    scale = (setting("logit_scale") or 1) * (setting("lm_head_multiplier") or 1) / (setting("logits_scaling") or 1)
    return {"logit_scale": scale, "softcap": setting("final_logit_softcapping") or None}


def run(
    model: nn.Module,
    input_ids: Tensor,
    attention_mask: Tensor | None,
    position_ids: Tensor | None,
    from_hidden: Callable[..., Any],
    from_logits: Callable[[Tensor], Any],
) -> Any:
    """`from_hidden(hidden, weight, bias=, logit_scale=, softcap=)` if that is exact, or else `from_logits(logits)`.

    The work happens inside the model's `forward`, and the op inside the head's, because that is where DDP, FSDP2 and
    ZeRO-3 gather weights and attach their backward hooks.
    """
    inner, head = _unwrap(model)
    forward, transform = inner.forward, _transform(inner.config)
    inputs = {"input_ids": input_ids, "attention_mask": attention_mask, "use_cache": False}
    if position_ids is not None:
        inputs["position_ids"] = position_ids
    elif attention_mask is not None and "position_ids" in inspect.signature(type(inner).forward).parameters:
        inputs["position_ids"] = (attention_mask.long().cumsum(1) - 1).clamp(min=0)  # left padding shifts nothing

    def fused_head(hidden: Tensor) -> Any:
        return from_hidden(hidden, head.weight, bias=head.bias, **transform)

    def fused_forward(*args: Any, **kwargs: Any) -> Any:
        if not _obstacle(inner, head):
            path, _, name = next(path for path, module in inner.named_modules() if module is head).rpartition(".")
            probe = _Probe(head)
            with _replaced(inner.get_submodule(path)._modules, name, probe):
                logits = forward(*args, **kwargs).logits
            if probe.explains(logits, **transform):
                with probe.autocast, _replaced(vars(head), "forward", fused_head):
                    return head(probe.inputs.pop())
            _transforms_its_logits.add(inner)
        reason = _obstacle(inner, head)
        warnings.warn(f"The head cannot be fused, since {reason}; using the model's own logits.", stacklevel=2)
        return from_logits(forward(*args, **kwargs).logits)

    with _replaced(vars(inner), "forward", fused_forward):
        return model(**inputs)
