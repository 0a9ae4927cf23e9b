"""This module finds out whether the fused op can stand in for a model's head.

Some reasons against it can be read from the head. Others show only when the model runs with a `Probe` in its place.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._compat import accelerate_internals, torch_internals

# The hooks of these packages gather and release weights, and leave a module's result alone.
_SHARDING_PACKAGES = ("deepspeed.", "torch.distributed.")


def has_a_patched_forward(head: nn.Module) -> bool:
    """Says whether this one module was given another `forward`. One that only moves it to a device does not count."""
    forward = vars(head).get(accelerate_internals.name_of_the_own_forward(head))
    return forward is not None and getattr(forward, "__func__", None) is not type(head).forward


def visible_reason_not_to_fuse(head: nn.Module, patched_forward_is_known: bool) -> str | None:
    """Says why the head is more than a matrix and a bias, if that can be seen before the model runs."""
    is_patched = has_a_patched_forward(head) and not patched_forward_is_known
    if type(head).forward is not nn.Linear.forward or is_patched:
        return f"it is not a plain nn.Linear, but a {type(head).__module__}.{type(head).__name__} with its own forward"

    # FSDP1 keeps a plain view of its flat parameter in the weight's place.
    weight = torch_internals.own_parameters(head).get("weight", vars(head).get("weight"))
    if weight is None or not weight.is_floating_point() or weight.itemsize < 2:
        return "its weight is quantised or parametrised"
    is_dtensor = hasattr(weight, "placements")
    if type(weight) not in (nn.Parameter, Tensor) and not is_dtensor:
        return f"its weight is a {type(weight).__name__}"

    for hook in torch_internals.forward_hooks(head):
        if not getattr(hook, "__module__", "").startswith(_SHARDING_PACKAGES):
            return "it has forward hooks"
    return None


class LogitTransform(NamedTuple):
    """Describes what a model does to its head's result: it multiplies by `scale`, and then applies the softcap."""

    scale: float
    softcap: float | None

    @classmethod
    def guess(cls, text_config: Any) -> "LogitTransform":
        """Reads the settings that known models use. The probe then checks the guess."""

        def setting(name: str) -> float | None:
            value = getattr(text_config, name, None)
            is_a_number = isinstance(value, int | float) and not isinstance(value, bool)
            return value if is_a_number and value is not None and value > 0 else None

        multiplier = (setting("logit_scale") or 1) * (setting("lm_head_multiplier") or 1)
        divisor = setting("logits_scaling") or 1
        return cls(multiplier / divisor, setting("final_logit_softcapping"))

    def apply(self, logits: Tensor) -> Tensor:
        scaled = logits * self.scale
        return scaled if self.softcap is None else self.softcap * torch.tanh(scaled / self.softcap)


def _depends_only_on(result: Tensor, leaf: Tensor) -> bool:
    """Says whether the result's gradient flows to that leaf, and to no other."""
    to_visit = [result.grad_fn]
    visited = set()
    leaves = []
    while to_visit:
        node = to_visit.pop()
        if node is None or node in visited:
            continue
        visited.add(node)
        if hasattr(node, "variable"):
            leaves.append(node.variable)
        to_visit.extend(below for below, _ in node.next_functions)
    return len(leaves) == 1 and leaves[0] is leaf


class Probe(nn.Module):
    """Takes the head's place. It keeps the hidden states, and returns a known row to see what the model does to it."""

    def __init__(self, head: nn.Module) -> None:
        super().__init__()
        vars(self)["head"] = head  # A plain assignment would register the head as a child.
        self.hidden_states: list[Tensor] = []  # one entry for each call

    def __getattr__(self, name: str) -> Any:
        """Answers for the head, since some models read its weight's dtype."""
        return getattr(self.head, name)

    @torch.compiler.disable  # One compiled graph would tie the row to every parameter.
    def forward(self, hidden: Tensor) -> Tensor:
        self.hidden_states.append(hidden)
        device = hidden.device.type
        self.autocast = torch.autocast(device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device))
        row = torch.linspace(-100, 100, self.head.out_features, dtype=torch.float32, device=hidden.device)
        self.row = row.view(1, 1, -1).requires_grad_(torch.is_grad_enabled())
        return self.row.clone()

    @torch.compiler.disable
    def explains(self, logits: Tensor, transform: LogitTransform) -> bool:
        """Says whether the model called its head once, and did nothing to the result but `transform`."""
        if len(self.hidden_states) != 1 or logits.shape != self.row.shape:
            return False
        # A learnt step after the head may start as the identity, so the values alone would not show it.
        if torch.is_grad_enabled() and not _depends_only_on(logits, self.row):
            return False
        return torch.allclose(logits.detach().float(), transform.apply(self.row.detach()), rtol=1e-5, atol=1e-5)
