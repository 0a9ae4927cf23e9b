"""A `RowWork` is what the head computes on the rows of its window, such as the log-probs of their labels."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

from torch import Tensor

from .._op.sharded.vocabulary import Shard
from .._op.softmax import Softmax
from ..backends.base import Backend
from .products import Operands

# The entropy's slope in any one logit is below log(V) + 1, and so below this.
_ENTROPY_SLOPE = 16

Work = TypeVar("Work", bound="RowWork")


class RowWork(ABC):
    """It holds its own inputs and statistics, with an entry for each of the unmasked tokens.

    `logits` has a [rows,V] tensor for the model's own head, and then one for each of `other_heads`.
    """

    def __init__(self, backend: Backend, softmax: Softmax, shard: Shard | None) -> None:
        self.backend = backend
        self.softmax = softmax
        self.shard = shard

    def other_heads(self) -> list[Operands]:
        """Returns the heads whose logits it needs beside the model's own. They get no gradient."""
        return []

    def prepare(self, logits: Sequence[Tensor], tokens: slice | Tensor) -> None:  # noqa: B027
        """May change the logits of these tokens, each time that they have been computed."""

    @abstractmethod
    def read(self, logits: Sequence[Tensor], tokens: slice) -> None:
        """Finds the statistics of these tokens."""

    @abstractmethod
    def finish(self) -> tuple[Tensor, Tensor | None]:
        """Returns the values, and the entropy if that is asked for, once all tokens have been read."""

    @abstractmethod
    def write_gradient(self, logits: Sequence[Tensor], tokens: Tensor, dvalue: Tensor, dentropy: Tensor | None) -> None:
        """Overwrites the model's own logits with their gradient. The upstream gradients are [1,rows,...]."""

    def upstream(self, dvalue: Tensor) -> Tensor:
        """Returns the gradient of the values, with zeros wherever it must be ignored."""
        return dvalue

    def magnitude(self, dvalue: Tensor, dentropy: Tensor | None) -> Tensor:
        """Returns a bound on the gradient of each token's logits, at a temperature of 1. The host waits for it."""
        magnitude = dvalue.abs() if dvalue.dim() == 1 else dvalue.abs().sum(1)
        if dentropy is not None:
            magnitude = magnitude + _ENTROPY_SLOPE * dentropy.abs()
        return magnitude.cpu()

    def tensors(self) -> dict[str, Tensor]:
        """Returns the attributes that autograd must save, so that it can check them, offload them and free them."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def with_attributes(self: Work, attributes: dict[str, Any]) -> Work:
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin
