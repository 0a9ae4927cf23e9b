"""This module calls a model so that one of our heads runs in the place of its own, and no logits are built.

Our code runs inside the model's `forward`, and the fused op runs inside the head's `forward`. That is where DDP, FSDP
and ZeRO-3 gather the weights and attach their backward hooks.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compat import accelerate_internals, torch_internals
from ..._notices import Notices
from ..heads import Head, Projection
from ..model.language_model import LanguageModel
from ..patches import replaced
from . import head_probe
from .head_probe import LogitTransform, Probe


class OutputIsRead(Exception):
    """A wrapper or a hook wanted the model's real output, and got our head's result instead."""


class _HeadResult(NamedTuple):
    """Leaves the model in the place of its output. DDP, FSDP2 and ZeRO-3 look for tensors inside a tuple."""

    value: Any

    @property
    def logits(self) -> Tensor:
        raise OutputIsRead  # An AttributeError would let `hasattr` skip a hook's work without a sign.


def _undo_rounding(returned: Any, computed: Any) -> Any:
    """FSDP2's `output_dtype` casts whatever leaves a module, and would round our fp32 log-probs to 16 bits."""

    def choose(returned_leaf: Any, computed_leaf: Any) -> Any:
        was_cast = isinstance(returned_leaf, Tensor) and returned_leaf.dtype != computed_leaf.dtype
        return computed_leaf if was_cast else returned_leaf

    return torch_internals.map_tensors(choose, returned, computed)


class FusedHead:
    """Runs a model into one of our heads, and remembers why that head cannot be fused, if it cannot.

    With `casts_to_fp32`, the caller knows that the head's `forward` was patched to multiply in fp32 and to do nothing
    else. The fused op then does the same.
    """

    def __init__(self, lm: LanguageModel, casts_to_fp32: bool) -> None:
        self.lm = lm
        self.casts_to_fp32 = casts_to_fp32 and head_probe.has_a_patched_forward(lm.head_linear)
        self.reason_outside: str | None = None  # why the model's output must be its real one
        self._reason_after_the_head: str | None = None  # why the probe failed
        self._notices = Notices()
        if any(torch_internals.inside_a_checkpoint_wrapper(wrapper) is not None for wrapper in lm.wrappers):
            self.reason_outside = "one checkpoint holds the whole model"

    @torch.compiler.disable
    def why_not_fused(self) -> str | None:
        """Says why the model's own logits are used, as far as the runs so far have shown."""
        return (
            self.reason_outside
            or head_probe.visible_reason_not_to_fuse(self.lm.head_linear, self.casts_to_fp32)
            or self._reason_after_the_head
        )

    def call_with_our_head(self, inputs: dict[str, Any], head: Head[Any]) -> Any:
        """Returns the result of `head`, which runs inside the model. Raises `OutputIsRead` if it cannot leave it."""
        results: list[_HeadResult] = []

        @torch.compiler.disable(recursive=False)  # A compiled model still compiles the `forward` that this calls.
        def run_and_keep(forward: Callable[[], Any]) -> _HeadResult:
            results.append(self._forward_into(head, forward))
            return results[-1]

        try:
            output = self._call_outer(inputs, around_inner=run_and_keep)
        except Exception as error:
            if not results:
                raise
            raise OutputIsRead from error
        if not isinstance(output, _HeadResult):
            raise OutputIsRead
        return _undo_rounding(output.value, results[-1].value)

    def call_for_its_logits(self, inputs: dict[str, Any], head: Head[Any], reason: str) -> Any:
        """Returns the result of `head` on the logits that leave the outermost wrapper, and does so from now on."""
        output = self._call_outer(inputs, around_inner=None)
        logits = output.get("logits") if isinstance(output, dict) else getattr(output, "logits", output)
        if not isinstance(logits, Tensor) or not _covers(logits, inputs["input_ids"], self.lm):
            raise TypeError(
                f"model is a {type(self.lm.outer).__name__} that returns neither [B,L,V] logits nor an output with "
                f"`.logits`; pass the {type(self.lm.inner).__name__} inside it, or pass its logits to tepo_loss."
            )
        self.reason_outside = reason
        self._warn()
        return head.from_logits(logits)

    def _call_outer(self, inputs: dict[str, Any], around_inner: Callable[[Callable[[], Any]], Any] | None) -> Any:
        """Calls the outermost wrapper. An input that some wrapper does not accept goes straight to the inner model."""
        lm = self.lm
        through_wrappers = {name: value for name, value in inputs.items() if lm.wrappers_pass_on(name)}
        past_wrappers = {name: value for name, value in inputs.items() if name not in through_wrappers}
        positional = [past_wrappers.pop("input_ids")] if "input_ids" in past_wrappers else []
        if around_inner is None and not past_wrappers:
            return lm.outer(*positional, **through_wrappers)

        own_forward = lm.inner.forward

        @torch.compiler.disable(recursive=False)
        def patched_forward(*args: Any, **kwargs: Any) -> Any:
            forward = functools.partial(own_forward, *args, **kwargs | past_wrappers)
            return forward() if around_inner is None else around_inner(forward)

        with replaced(vars(lm.inner), "forward", patched_forward):
            return lm.outer(*positional, **through_wrappers)

    @torch.compiler.disable(recursive=False)
    def _forward_into(self, head: Head[Any], forward: Callable[[], Any]) -> _HeadResult:
        if not self.why_not_fused():
            with contextlib.ExitStack() as stack:
                probe = self._insert_probe(stack)
                probed_logits = forward().logits
            result = self._fuse(head, probe, probed_logits)
            if result is not None:
                return result
        return self._from_own_logits(head, forward().logits)

    @torch.compiler.disable
    def _insert_probe(self, stack: contextlib.ExitStack) -> Probe:
        parent_path, _, name = self.lm.head_path.rpartition(".")
        parent = self.lm.inner.get_submodule(parent_path)
        probe = Probe(self.lm.head)
        stack.enter_context(replaced(torch_internals.children_by_name(parent), name, probe))
        return probe

    @torch.compiler.disable
    def _fuse(self, head: Head[Any], probe: Probe, probed_logits: Tensor) -> _HeadResult | None:
        """Runs `head` on the hidden states that the probe kept. Returns None if that would not be exact."""
        transform = LogitTransform.guess(self.lm.text_config)
        if not probe.explains(probed_logits, transform):
            self._reason_after_the_head = "the model changes its logits by more than a fixed scale and softcap"
            return None

        linear = self.lm.head_linear
        computed = []

        def fused_forward(hidden: Tensor) -> Any:
            projection = Projection(linear.weight, linear.bias, transform.scale, transform.softcap, self.casts_to_fp32)
            if self.casts_to_fp32 and hidden.dtype != projection.weight.dtype:
                # Operands of one 16-bit dtype need no widening, since the op gives their product in fp32.
                hidden = hidden.float()
                projection = projection.with_each_tensor(Tensor.float)
            computed.append(head.from_hidden(hidden, projection))
            return computed[0]

        autocast = torch.autocast(probe.row.device.type, enabled=False) if self.casts_to_fp32 else probe.autocast
        name = accelerate_internals.name_of_the_own_forward(linear)
        with autocast, replaced(vars(linear), name, fused_forward):
            returned = self.lm.head(probe.hidden_states.pop())
        return _HeadResult(_undo_rounding(returned, computed.pop()))

    @torch.compiler.disable
    def _from_own_logits(self, head: Head[Any], logits: Tensor) -> _HeadResult:
        self._warn()
        return _HeadResult(head.from_logits(logits))

    def _warn(self) -> None:
        self._notices.warn(f"The head cannot be fused, since {self.why_not_fused()}; using the model's own logits.")


def _covers(logits: Tensor, input_ids: Tensor, lm: LanguageModel) -> bool:
    """Says whether there are logits for every token. Prompt tuning adds some for its own tokens, in front."""
    if logits.dim() != 3 or len(logits) != len(input_ids):
        return False
    adds_tokens = any(getattr(config, "is_prompt_learning", False) for config in lm.peft_configs())
    return logits.shape[1] == input_ids.shape[1] or (adds_tokens and logits.shape[1] > input_ids.shape[1])
