"""Runs a transformers model, inside any wrappers, with a fused op in the place of its head."""

import contextlib
import functools
import inspect
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import head_probe

MODELS_OWN: Any = object()  # as `position_ids`: pass none, and let the model number the tokens as it does

_obstacles: weakref.WeakKeyDictionary[nn.Module, str] = weakref.WeakKeyDictionary()  # those that only a run shows


class _Result(NamedTuple):
    """Leaves the model in the place of its output. DDP, FSDP2 and ZeRO-3 look into a tuple for its tensors."""

    value: Any


@contextlib.contextmanager
def replaced(entries: dict[str, Any], key: str, value: Any) -> Iterator[None]:
    was_there, previous = key in entries, entries.get(key)
    entries[key] = value
    try:
        yield
    finally:
        if was_there:
            entries[key] = previous
        else:
            del entries[key]


@functools.cache
def _parameters(forward: Any) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(forward).parameters)


def _passes_on(wrapper: nn.Module, name: str) -> bool:
    parameters = _parameters(type(wrapper).forward)
    return name in parameters or any(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters.values())


class CausalLM:
    """A model as the caller holds it, the language model inside its wrappers, and that one's head."""

    def __init__(self, model: nn.Module) -> None:
        for path, module in model.named_modules():
            if hasattr(type(module), "get_output_embeddings") and (head := module.get_output_embeddings()) is not None:
                steps = path.split(".") if path else []
                self.wrappers = [model.get_submodule(".".join(steps[:depth])) for depth in range(len(steps))]
                self.outer, self.inner, self.head = model, module, head
                return
        raise TypeError(
            f"model is a {type(model).__name__} with no language-model head; load it by AutoModelForCausalLM."
        )

    def takes(self, argument: str) -> bool:
        return argument in _parameters(type(self.inner).forward)

    def inputs(self, input_ids: Tensor, attention_mask: Tensor | None, position_ids: Tensor | None) -> dict[str, Any]:
        if position_ids is None and attention_mask is not None and self.takes("position_ids"):
            position_ids = (attention_mask.long().cumsum(1) - 1).clamp(min=0)
        positions = {} if position_ids is None or position_ids is MODELS_OWN else {"position_ids": position_ids}
        return {"input_ids": input_ids, "attention_mask": attention_mask, **positions}

    def run(self, inputs: dict[str, Any], from_hidden: Callable[..., Any], from_logits: Callable[[Tensor], Any]) -> Any:
        """`from_hidden(hidden, weight, bias=, logit_scale=, softcap=)` if that is exact, or else `from_logits(logits)`.

        The work happens inside the model's `forward`, and the op inside the head's, because that is where DDP, FSDP2
        and ZeRO-3 gather weights and attach their backward hooks.
        """
        results: list[_Result] = []

        @torch.compiler.disable(recursive=False)  # a compiled model still compiles the forward that this calls
        def score(forward: Callable[[], Any]) -> _Result:
            results.append(self._score(forward, *map(torch.compiler.disable, (from_hidden, from_logits))))
            return results[-1]

        if self.outer is self.inner or self.outer not in _obstacles:
            try:
                if isinstance(output := self._call(inputs, score), _Result):
                    return output.value
            except Exception:
                if not results or self.outer is self.inner:
                    raise
            results.clear()
        logits = self._logits_in(self._call(inputs, lambda forward: forward()), inputs["input_ids"])
        _obstacles[self.outer] = f"a {type(self.outer).__name__} reads the output of the model inside it"
        _warn(_obstacles[self.outer])
        return from_logits(logits)

    def _call(self, inputs: dict[str, Any], around: Callable[[Callable[[], Any]], Any]) -> Any:
        """Calls the outer model, with `around` around the inner one. An input that a wrapper lacks goes past it."""
        inputs = {"use_cache": False, **inputs}
        outside = {name: inputs.pop(name) for name in list(inputs) if all(_passes_on(w, name) for w in self.wrappers)}
        first = [inputs.pop("input_ids")] if "input_ids" in inputs else []
        forward = self.inner.forward

        @torch.compiler.disable(recursive=False)
        def patched(*args: Any, **kwargs: Any) -> Any:
            return around(functools.partial(forward, *args, **kwargs | inputs))

        with replaced(vars(self.inner), "forward", patched):
            return self.outer(*first, **outside)

    @torch.compiler.disable(recursive=False)
    def _score(
        self, forward: Callable[[], Any], from_hidden: Callable[..., Any], from_logits: Callable[[Tensor], Any]
    ) -> _Result:
        if not self._obstacle():
            with contextlib.ExitStack() as stack:
                probe = self._insert_probe(stack)
                logits = forward().logits
            if (result := self._fuse(probe, logits, from_hidden)) is not None:
                return result
        _warn(self._obstacle())
        return _Result(from_logits(forward().logits))

    @torch.compiler.disable
    def _obstacle(self) -> str | None:
        return head_probe.obstacle(self.head) or _obstacles.get(self.inner)

    @torch.compiler.disable
    def _insert_probe(self, stack: contextlib.ExitStack) -> head_probe.Probe:
        path = next(path for path, module in self.inner.named_modules() if module is self.head)
        parent, _, name = path.rpartition(".")
        probe = head_probe.Probe(self.head)
        stack.enter_context(replaced(self.inner.get_submodule(parent)._modules, name, probe))
        return probe

    @torch.compiler.disable
    def _fuse(self, probe: head_probe.Probe, logits: Tensor, from_hidden: Callable[..., Any]) -> _Result | None:
        head, transform = self.head, head_probe.transform(self.inner.config)
        if not probe.explains(logits, **transform):
            _obstacles[self.inner] = "the model changes its logits by more than a fixed scale and softcap"
            return None

        def fused(hidden: Tensor) -> Any:
            return from_hidden(hidden, head.weight, bias=head.bias, **transform)

        with probe.autocast, replaced(vars(head), "forward", fused):
            return _Result(head(probe.inputs.pop()))

    def _logits_in(self, output: Any, input_ids: Tensor) -> Tensor:
        logits = output.get("logits") if isinstance(output, dict) else getattr(output, "logits", output)
        if not isinstance(logits, Tensor) or logits.shape[:-1] != input_ids.shape:
            raise TypeError(
                f"model is a {type(self.outer).__name__} that returns neither [B,L,V] logits nor an output with "
                f"`.logits`; pass the {type(self.inner).__name__} inside it, or pass its logits to tepo_loss."
            )
        return logits


@torch.compiler.disable
def _warn(reason: str | None) -> None:
    warnings.warn(f"The head cannot be fused, since {reason}; using the model's own logits.", stacklevel=2)
