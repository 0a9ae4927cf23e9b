"""What a sampler does."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

from torch import Tensor

Weights = Iterable[tuple[str, Tensor]]


class Sample(NamedTuple):
    tokens: list[int]  # up to and including the one that ends it
    logp: list[float]  # of each, under the distribution that it was drawn from


class Sampler(Protocol):
    """Samples from the whole softmax, whatever the model's generation config says. It starts awake."""

    def sample(
        self, prompts: list[list[int]], count: int, temperature: float, seed: int, limit: int | None = None
    ) -> list[list[Sample]]:
        """`count` responses to each prompt, of at most `limit` tokens if that is set. Temperature 0 is greedy."""

    def sleep(self) -> None:
        """Gives its device memory to the trainer."""

    def wake(self, weights: Weights) -> None:
        """Takes the memory back, with new weights."""
