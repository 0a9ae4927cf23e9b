"""Runs a transformers model, inside any wrappers, with a fused op in the place of its head."""

import contextlib
import functools
import inspect
import warnings
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from . import head_probe
from .patches import replaced

MODELS_OWN: Any = object()  # as `position_ids`: pass none, and let the model number the tokens as it does

_obstacles: weakref.WeakKeyDictionary[nn.Module, str] = weakref.WeakKeyDictionary()  # those that only a run shows


class _Result(NamedTuple):
    """Leaves the model in the place of its output. DDP, FSDP2 and ZeRO-3 look into a tuple for its tensors."""

    value: Any


def has_weights(module: nn.Module) -> bool:
    """Of its own. FSDP1 makes them plain attributes."""
    return any(isinstance(value, Tensor) for value in (*module._parameters.values(), vars(module).get("weight")))


def _unrounded(returned: Any, computed: Any) -> Any:
    """FSDP2's `output_dtype` casts whatever leaves a module, and would round our fp32 log-probs to 16 bits."""
    return tree_map(lambda a, b: b if isinstance(a, Tensor) and a.dtype != b.dtype else a, returned, computed)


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
                self.linear = getattr(head, "_fsdp_wrapped_module", head)  # FSDP1 may give the head a unit of its own
                return
        raise TypeError(
            f"model is a {type(model).__name__} with no language-model head; load it by AutoModelForCausalLM."
        )

    @property
    def padding_id(self) -> int:
        """A few models number their tokens by it."""
        config = self.inner.config.get_text_config()
        found = getattr(config, "pad_token_id", None)
        return found if isinstance(found, int) and 0 <= found < config.vocab_size else 0

    def trunk_modules(self) -> list[nn.Module]:
        """All but the head, and what lies around it."""
        path = next(path for path, module in self.inner.named_modules() if module is self.head)
        around = [name for name, _ in self.inner.named_modules() if not name or path.startswith(name + ".")]
        others = {*self.head.modules(), *map(self.inner.get_submodule, around)}
        return [module for module in self.inner.modules() if module not in others]

    def obstacle_to_fusing(self) -> str | None:
        """As far as the runs so far have shown."""
        return _obstacles.get(self.outer) or self._obstacle()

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
                    return _unrounded(output.value, results[-1].value)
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
        return head_probe.obstacle(self.linear) or _obstacles.get(self.inner)

    @torch.compiler.disable
    def _insert_probe(self, stack: contextlib.ExitStack) -> head_probe.Probe:
        path = next(path for path, module in self.inner.named_modules() if module is self.head)
        parent, _, name = path.rpartition(".")
        probe = head_probe.Probe(self.head)
        stack.enter_context(replaced(self.inner.get_submodule(parent)._modules, name, probe))
        return probe

    @torch.compiler.disable
    def _fuse(self, probe: head_probe.Probe, logits: Tensor, from_hidden: Callable[..., Any]) -> _Result | None:
        linear, transform, computed = self.linear, head_probe.transform(self.inner.config), list[Any]()
        if not probe.explains(logits, **transform):
            _obstacles[self.inner] = "the model changes its logits by more than a fixed scale and softcap"
            return None

        def fused(hidden: Tensor) -> Any:
            weight, bias = linear.weight, linear.bias
            if casts and hidden.dtype != weight.dtype:
                hidden, weight, bias = hidden.float(), weight.float(), None if bias is None else bias.float()
            options = {"fp32_logits": True} if casts else {}  # 16-bit operands need no widening to be exact
            computed.append(from_hidden(hidden, weight, bias=bias, **transform, **options))
            return computed[0]

        casts = head_probe.casts_to_fp32(linear)
        autocast = torch.autocast(probe.row.device.type, enabled=False) if casts else probe.autocast
        with autocast, replaced(vars(linear), "forward", fused):
            return _Result(_unrounded(self.head(probe.inputs.pop()), computed.pop()))

    def _logits_in(self, output: Any, input_ids: Tensor) -> Tensor:
        logits = output.get("logits") if isinstance(output, dict) else getattr(output, "logits", output)
        if not isinstance(logits, Tensor) or logits.shape[:-1] != input_ids.shape:
            raise TypeError(
                f"model is a {type(self.outer).__name__} that returns neither [B,L,V] logits nor an output with "
                f"`.logits`; pass the {type(self.inner).__name__} inside it, or pass its logits to tepo_loss."
            )
        return logits


def note_cast_to_fp32(model: nn.Module) -> None:
    """The caller knows that the head's `forward` was patched to multiply in fp32. The fused head then does so too."""
    head_probe.note_cast_to_fp32(CausalLM(model).linear)


@torch.compiler.disable
def _warn(reason: str | None) -> None:
    warnings.warn(f"The head cannot be fused, since {reason}; using the model's own logits.", stacklevel=2)
