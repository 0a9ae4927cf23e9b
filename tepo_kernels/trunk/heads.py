"""A head turns the states that predict the scored tokens into a result, such as their log-probs or a loss.

The trunk knows only the `Head` class. It passes one row for each scored token, in the order of the batch.
"""

import copy
import dataclasses
import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._compat import torch_internals
from .._head.chosen import linear_logprobs_at
from .._head.linear import linear_tepo_loss, logprobs_without_a_mask
from .._head.options import DEFAULT_MAX_LOGITS_BYTES
from .._op.chosen.logits import logprobs_at
from .._op.logprobs import token_logprobs
from .._op.loss import tepo_loss
from .._op.stats import TepoStats
from .._op.support import Support
from .._op.transfers import upload

Result_co = TypeVar("Result_co", covariant=True)
Value = TypeVar("Value")


class Projection(NamedTuple):
    """Describes how a model turns its hidden states into logits."""

    weight: Tensor
    bias: Tensor | None
    logit_scale: float
    softcap: float | None
    fp32_logits: bool  # The model's own head multiplies in fp32.

    def with_each_tensor(self, change: Callable[[Tensor], Tensor]) -> "Projection":
        return self._replace(weight=change(self.weight), bias=None if self.bias is None else change(self.bias))


class Head(ABC, Generic[Result_co]):
    """The result must be tensors, or tuples of them, so that the model's wrappers can attach their backward hooks."""

    @abstractmethod
    def from_hidden(self, hidden: Tensor, projection: Projection) -> Result_co:
        """Computes the result from [tokens,H] hidden states, without building all the logits."""

    @abstractmethod
    def from_logits(self, logits: Tensor) -> Result_co:
        """Computes the same result from [tokens,V] logits, for a model whose head cannot be fused."""

    def of_tokens(self, index: Tensor) -> "Head[Result_co]":
        """Returns the head for some of its tokens. Only one whose result has an entry for each token can do that."""
        raise NotImplementedError


class EntropyOver(enum.Enum):
    """Says which entropy a head returns when the log-probs are restricted to the sampler's support."""

    SUPPORT = "that of the support, which needs no dense product"
    VOCABULARY_DETACHED = "that of the whole vocabulary, without a gradient"
    VOCABULARY = "that of the whole vocabulary"


@dataclasses.dataclass(frozen=True)
class HeadOptions:
    """These options are those of `linear_token_logprobs`, except for the last."""

    temperature: float = 1.0
    backend: str | None = None
    max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES
    fp32_logits: bool = False
    entropy_over: EntropyOver = EntropyOver.SUPPORT

    def for_logits(self) -> dict[str, Any]:
        """Returns the keyword arguments of an op that starts from logits."""
        return {"temperature": self.temperature, "backend": self.backend}

    def for_hidden(self, projection: Projection) -> dict[str, Any]:
        """Returns the keyword arguments of an op that starts from hidden states."""
        return self.for_logits() | {
            "weight": projection.weight,
            "bias": projection.bias,
            "logit_scale": projection.logit_scale,
            "softcap": projection.softcap,
            "max_logits_bytes": self.max_logits_bytes,
            "fp32_logits": self.fp32_logits or projection.fp32_logits,
        }


class Logprobs(NamedTuple):
    logp: Tensor
    entropy: Tensor | None  # if it was asked for


@dataclasses.dataclass(frozen=True)
class LogprobsHead(Head[Logprobs]):
    """Gives the log-prob of each token in `labels`, and the entropy of its distribution if that is asked for."""

    labels: Tensor
    options: HeadOptions
    support: Support | None = None
    with_entropy: bool = False

    def from_hidden(self, hidden: Tensor, projection: Projection) -> Logprobs:
        return self._run(logprobs_without_a_mask, hidden, self.options.for_hidden(projection))

    def from_logits(self, logits: Tensor) -> Logprobs:
        return self._run(token_logprobs, logits, self.options.for_logits())

    def of_tokens(self, index: Tensor) -> "LogprobsHead":
        support = None if self.support is None else self.support.take(index)
        return dataclasses.replace(self, labels=self.labels[index], support=support)

    def _run(self, op: Any, states: Tensor, arguments: dict[str, Any]) -> Logprobs:
        arguments["labels"] = upload(self.labels, states.device)
        if not self.with_entropy:
            return Logprobs(op(states, support=self.support, **arguments), None)
        if not _needs_a_dense_entropy(self.options, self.support):
            return Logprobs(*op(states, support=self.support, return_entropy=True, **arguments))
        logp = op(states, support=self.support, **arguments)
        return Logprobs(logp, _dense_entropy(op, states, arguments, self.options))


@dataclasses.dataclass(frozen=True)
class ChosenHead(Head[Logprobs]):
    """Gives the log-probs of each token's K `ids`, and the entropy of its distribution if that is asked for."""

    ids: Tensor
    options: HeadOptions
    with_entropy: bool = False

    def from_hidden(self, hidden: Tensor, projection: Projection) -> Logprobs:
        return self._run(linear_logprobs_at, hidden, self.options.for_hidden(projection))

    def from_logits(self, logits: Tensor) -> Logprobs:
        return self._run(logprobs_at, logits, self.options.for_logits())

    def of_tokens(self, index: Tensor) -> "ChosenHead":
        return dataclasses.replace(self, ids=self.ids[index])

    def _run(self, op: Any, states: Tensor, arguments: dict[str, Any]) -> Logprobs:
        found = op(states, ids=self.ids.to(states.device), return_entropy=self.with_entropy, **arguments)
        return Logprobs(*found) if self.with_entropy else Logprobs(found, None)


class TepoResult(NamedTuple):
    loss: Tensor
    stats: TepoStats | None  # if they were asked for


@dataclasses.dataclass(frozen=True)
class TepoHead(Head[TepoResult]):
    """Gives the TEPO loss in one fused op. `batch` holds the packed arguments of `tepo_loss`, apart from the labels."""

    labels: Tensor
    batch: dict[str, Any]
    options: HeadOptions
    support: Support | None = None
    with_stats: bool = False

    def from_hidden(self, hidden: Tensor, projection: Projection) -> TepoResult:
        return self._run(linear_tepo_loss, logprobs_without_a_mask, hidden, self.options.for_hidden(projection))

    def from_logits(self, logits: Tensor) -> TepoResult:
        return self._run(tepo_loss, token_logprobs, logits, self.options.for_logits())

    def _run(self, loss_op: Any, logprobs_op: Any, states: Tensor, arguments: dict[str, Any]) -> TepoResult:
        arguments["labels"] = self.labels
        if not self.with_stats:
            return TepoResult(loss_op(states, support=self.support, **self.batch, **arguments), None)
        loss, stats = loss_op(states, support=self.support, return_stats=True, **self.batch, **arguments)
        if _needs_a_dense_entropy(self.options, self.support):
            stats = stats._replace(entropy=_dense_entropy(logprobs_op, states, arguments, self.options))
        return TepoResult(loss, stats)


def moved(value: Value, device: torch.device) -> Value:
    """Returns a head, or its result, with all its tensors on this device."""

    def move(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return leaf.to(device)
        if not isinstance(leaf, LogprobsHead | ChosenHead | TepoHead | Support):
            return leaf
        twin = copy.copy(leaf)
        vars(twin).update(moved(vars(leaf), device))
        return twin

    result: Value = torch_internals.map_tensors(move, value)
    return result


def _needs_a_dense_entropy(options: HeadOptions, support: Support | None) -> bool:
    return support is not None and options.entropy_over is not EntropyOver.SUPPORT


def _dense_entropy(logprobs_op: Any, states: Tensor, arguments: dict[str, Any], options: HeadOptions) -> Tensor:
    with torch.set_grad_enabled(torch.is_grad_enabled() and options.entropy_over is EntropyOver.VOCABULARY):
        _, entropy = logprobs_op(states, return_entropy=True, **arguments)
    return entropy
