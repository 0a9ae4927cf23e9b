"""This module says what a sampler does."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..settings import Settings

Weights = Iterable[tuple[str, Tensor]]


class Sample(NamedTuple):
    tokens: list[int]  # up to and including the one that ends it
    logp: list[float]  # of each, under the distribution that it was drawn from
    support: list[np.ndarray] | None = None  # the ids that each was drawn from, if not all, and if they are trained


class Truncation(NamedTuple):
    top_p: float | None = None
    top_k: int | None = None
    keep_support: bool = True

    @classmethod
    def of(cls, settings: Settings, training: bool) -> "Truncation | None":
        top_p = None if settings.top_p == 1 else settings.top_p
        return cls(top_p, settings.top_k, training) if top_p or settings.top_k else None


class Sampler(Protocol):
    """Samples as the settings say, whatever the model's generation config says. It starts awake."""

    def sample(
        self, prompts: list[list[int]], count: int, temperature: float, seed: int, limit: int | None = None
    ) -> list[list[Sample]]:
        """Returns `count` responses to each prompt, of at most `limit` tokens. Temperature 0 is greedy."""

    def sleep(self) -> None:
        """Gives its device memory to the trainer."""

    def wake(self, weights: Weights) -> None:
        """Takes the memory back, with new weights."""

    def check_room(self, more_bytes: int) -> None:
        """Raises if the sampler, which is awake, could not wake again once the trainer holds this much more."""
