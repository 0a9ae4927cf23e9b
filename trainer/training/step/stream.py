"""This module deals out the training problems in a seeded order."""

import functools
import hashlib
import random
from collections.abc import Iterable

from ... import ranks
from ...data import Problem


def fingerprint(prompts_and_answers: Iterable[tuple[str, str]]) -> str:
    return hashlib.sha256(ascii(list(prompts_and_answers)).encode()).hexdigest()


class ProblemStream:
    """Goes through endless epochs, each in its own order. `position` is all of its state."""

    def __init__(self, problems: list[Problem], seed: int) -> None:
        self.problems = problems
        self.seed = seed
        self.position = 0
        self.fingerprint = fingerprint((problem.prompt, problem.answer) for problem in problems)
        self._order_in = functools.lru_cache(1)(self._shuffled)

    def _shuffled(self, epoch: int) -> list[Problem]:
        generator = random.Random(ranks.derive_seed(self.seed, "order", epoch))
        return generator.sample(self.problems, len(self.problems))

    def take(self, count: int) -> list[Problem]:
        taken: list[Problem] = []
        while len(taken) < count:
            epoch, start = divmod(self.position + len(taken), len(self.problems))
            taken += self._order_in(epoch)[start : start + count - len(taken)]
        self.position += count
        return taken
