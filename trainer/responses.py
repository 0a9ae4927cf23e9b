"""Scored responses to problems. The ranks share the work, and each ends up with all of it."""

import collections
import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import NamedTuple

from . import ranks
from .data import Problem
from .models import Codec
from .rewards import Reward
from .samplers import Sample, Sampler


class Response(NamedTuple):
    tokens: list[int]
    sampler_logp: list[float]
    text: str
    score: float
    truncated: bool
    capped: bool  # the grader gave up


class Group(NamedTuple):
    problem: Problem
    prompt: list[int]
    responses: list[Response]

    @property
    def scores(self) -> list[float]:
        return [response.score for response in self.responses]


class Clock:
    """Seconds by phase. A phase inside another counts towards the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.depth = 0

    @contextlib.contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        began, self.depth = time.perf_counter(), self.depth + 1
        yield
        self.depth -= 1
        if not self.depth:
            self.seconds[f"time/{phase}"] += time.perf_counter() - began

    def take(self) -> dict[str, float]:
        return {phase: self.seconds.pop(phase) for phase in list(self.seconds)}


@dataclasses.dataclass
class Responder:
    sampler: Sampler
    codec: Codec
    reward: Reward
    clock: Clock = dataclasses.field(default_factory=Clock)

    def __call__(self, problems: list[Problem], count: int, temperature: float, seed: int) -> list[Group]:
        """A prompt that is too long gets empty responses, which score 0."""
        mine = problems[ranks.rank() :: ranks.count()]
        with self.clock("sample"):
            prompts = self.codec.encode(mine)
            fitting = list(filter(self.codec.fits, prompts))
            sampled = iter(self.sampler.sample(fitting, count, temperature, ranks.derive_seed(seed, ranks.rank())))
        with self.clock("score"):
            groups = []
            for problem, prompt in zip(mine, prompts, strict=True):
                samples = next(sampled) if self.codec.fits(prompt) else [Sample([], [])] * count
                groups.append(Group(problem, prompt, [self._score(problem, sample) for sample in samples]))
        with self.clock("sample"):  # waiting for the slowest rank
            shares = ranks.gather(groups)
        return [shares[index % len(shares)][index // len(shares)] for index in range(len(problems))]

    def _score(self, problem: Problem, sample: Sample) -> Response:
        text = self.codec.decode(sample.tokens)
        score = self.reward(text, problem.answer) if sample.tokens else 0.0
        truncated = not sample.tokens or sample.tokens[-1] not in self.codec.end_ids
        return Response(*sample, text, float(score or 0), truncated, score is None)
