"""This head compares the model's distribution at each scored token with that of the token's target."""

import dataclasses
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._head.divergence.call import checked_divergence_call
from ..._head.divergence.loss import divergence_loss, divergence_of_each_token
from ..._op.divergence.comparison import KindName
from ..._op.divergence.logits import token_divergence
from ..heads import Head, HeadOptions, Projection
from .target import TargetStates


class DivergenceOptions(NamedTuple):
    """These are the arguments of `linear_divergence_loss` that have the same names."""

    kind: KindName = "reverse_kl"
    beta: float = 0.5
    vocab_size: int | None = None


class Divergences(NamedTuple):
    """With a loss, only that has a gradient."""

    divergence: Tensor
    entropy: Tensor | None  # if it was asked for
    loss: Tensor | None = None


class Target(NamedTuple):
    states: TargetStates
    tokens: Tensor | None  # which of the model's scored tokens these are, or None for all


def _logits_and_softcap(states: Tensor, projection: Projection | None) -> tuple[Tensor, float | None]:
    if projection is None:
        return states, None
    logits = F.linear(states, projection.weight, projection.bias)
    return logits if projection.logit_scale == 1 else logits * projection.logit_scale, projection.softcap


@dataclasses.dataclass(frozen=True)
class DivergenceHead(Head[Divergences]):
    """With `num_tokens`, it gives the divergences' sum over that number as a loss, which spares two matrix products."""

    targets: list[Target]
    comparison: DivergenceOptions
    options: HeadOptions
    with_entropy: bool
    num_tokens: Tensor | None

    def from_hidden(self, hidden: Tensor, projection: Projection) -> Divergences:
        return self._against_all_targets(hidden, projection)

    def from_logits(self, logits: Tensor) -> Divergences:
        return self._against_all_targets(logits, None)

    def of_tokens(self, index: Tensor) -> "DivergenceHead":
        ((target, _),) = self.targets
        assert self.num_tokens is None, "A loss has no entry for each token."
        own_states = target.states[index.to(target.states.device)]
        return dataclasses.replace(self, targets=[Target(target._replace(states=own_states), None)])

    def _against_all_targets(self, states: Tensor, projection: Projection | None) -> Divergences:
        results = []
        for target, tokens in self.targets:
            own_states = states if tokens is None else states.index_select(0, tokens.to(states.device))
            results.append(self._against(target.to(states.device), own_states, projection))
        if len(results) == 1:
            return results[0]

        order = torch.cat([tokens for _, tokens in self.targets if tokens is not None]).to(states.device).argsort()
        divergences, entropies, losses = zip(*results, strict=True)
        return Divergences(
            divergence=torch.cat(divergences)[order],
            entropy=torch.cat(entropies)[order] if self.with_entropy else None,
            loss=None if self.num_tokens is None else torch.stack(losses).sum(),
        )

    def _against(self, target: TargetStates, states: Tensor, projection: Projection | None) -> Divergences:
        if projection is None or target.projection is None:
            return self._from_whole_logits(target, states, projection)

        call = checked_divergence_call(
            states,
            target_hidden=target.states,
            target_weight=target.projection.weight,
            target_bias=target.projection.bias,
            target_logit_scale=target.projection.logit_scale,
            target_softcap=target.projection.softcap,
            with_entropy=self.with_entropy,
            **self.comparison._asdict(),
            **self.options.for_hidden(projection),
        )
        if self.num_tokens is None:
            return Divergences(*divergence_of_each_token(call))
        loss, divergence, entropy = divergence_loss(call, self.num_tokens.to(states.device))
        return Divergences(divergence, entropy, loss)

    def _from_whole_logits(self, target: TargetStates, states: Tensor, projection: Projection | None) -> Divergences:
        """One of the two heads cannot be fused."""
        logits, softcap = _logits_and_softcap(states, projection)
        target_logits, target_softcap = _logits_and_softcap(*target)
        result: Any = token_divergence(
            logits,
            target_logits,
            softcap=softcap,
            target_softcap=target_softcap,
            return_entropy=self.with_entropy,
            **self.comparison._asdict(),
            **self.options.for_logits(),
        )
        divergence, entropy = result if self.with_entropy else (result, None)
        if self.num_tokens is None:
            return Divergences(divergence, entropy)
        loss = divergence.sum() / self.num_tokens.to(states.device)
        return Divergences(divergence.detach(), None if entropy is None else entropy.detach(), loss)
