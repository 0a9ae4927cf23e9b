"""Whether the fused op can stand in for a model's head: what can be read from the head, and what a probe shows."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn

_SHARDING_HOOKS = ("deepspeed.", "torch.distributed.")


_casts: weakref.WeakSet[Any] = weakref.WeakSet()


def note_cast_to_fp32(head: nn.Module) -> None:
    """Its patched `forward` is known to multiply in fp32, and to do nothing else."""
    _casts.add(head.forward)


def casts_to_fp32(head: nn.Module) -> bool:
    return vars(head).get("forward") in _casts


def obstacle(head: nn.Module) -> str | None:
    """Why the head is more than a matrix and a bias, if that can be seen before the model runs."""
    if type(head).forward is not nn.Linear.forward or ("forward" in vars(head) and not casts_to_fp32(head)):
        return f"it is not a plain nn.Linear, but a {type(head).__module__}.{type(head).__name__} with its own forward"
    weight = head._parameters.get("weight", vars(head).get("weight"))  # FSDP1 keeps a plain view of its flat one
    if weight is None or not weight.is_floating_point() or weight.itemsize < 2:
        return "its weight is quantised or parametrised"
    if type(weight) not in (nn.Parameter, Tensor) and not hasattr(weight, "placements"):
        return f"its weight is a {type(weight).__name__}"
    hooks = [*head._forward_hooks.values(), *head._forward_pre_hooks.values()]
    if not all(getattr(hook, "__module__", "").startswith(_SHARDING_HOOKS) for hook in hooks):
        return "it has forward hooks"
    return None


def transform(config: Any) -> dict[str, Any]:
    """The scale and the softcap that the config speaks of. It is a guess, which the probe checks."""

    def setting(name: str) -> float | None:
        value = getattr(config.get_text_config(), name, None)
        return value if isinstance(value, int | float) and not isinstance(value, bool) and value > 0 else None

    scale = (setting("logit_scale") or 1) * (setting("lm_head_multiplier") or 1) / (setting("logits_scaling") or 1)
    return {"logit_scale": scale, "softcap": setting("final_logit_softcapping")}


def _only_source(result: Tensor, leaf: Tensor) -> bool:
    """Whether the result's gradient flows to that leaf, and to nothing else."""
    nodes, seen, reached = [result.grad_fn], set(), False
    while nodes:
        if (node := nodes.pop()) is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            if node.variable is not leaf:
                return False
            reached = True
        nodes += [parent for parent, _ in node.next_functions]
    return reached


class Probe(nn.Module):
    """Takes the head's place. It keeps the hidden states, and gives one known row to see what the model does to it."""

    def __init__(self, head: nn.Module) -> None:
        super().__init__()
        self.__dict__["head"] = head
        self.inputs: list[Tensor] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.head, name)

    @torch.compiler.disable  # one compiled graph would tie the row to every parameter
    def forward(self, hidden: Tensor) -> Tensor:
        self.inputs.append(hidden)
        device = hidden.device.type
        self.autocast = torch.autocast(device, torch.get_autocast_dtype(device), torch.is_autocast_enabled(device))
        self.row = torch.linspace(-100, 100, self.head.out_features, device=hidden.device).view(1, 1, -1)
        return self.row.requires_grad_(torch.is_grad_enabled()).clone()

    @torch.compiler.disable
    def explains(self, logits: Tensor, logit_scale: float, softcap: float | None) -> bool:
        if len(self.inputs) != 1 or logits.shape != self.row.shape:
            return False
        if torch.is_grad_enabled() and not _only_source(logits, self.row):  # a learnt step may start as the identity
            return False
        expected = self.row.detach() * logit_scale
        expected = expected if softcap is None else softcap * torch.tanh(expected / softcap)
        return torch.allclose(logits.detach().float(), expected, rtol=1e-5, atol=1e-5)
