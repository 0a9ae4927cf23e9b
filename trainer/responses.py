"""Scored responses to problems. The ranks share the work, and each ends up with all of it."""

import collections
import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from . import ranks
from .codec import Codec
from .data import Problem
from .grading import latex, reasoning
from .rewards import Attempt, RewardError, Rewards, Score
from .samplers import Sample, Sampler


class Response(NamedTuple):
    tokens: list[int]
    sampler_logp: list[float]
    text: str
    score: float
    truncated: bool
    capped: bool  # the grader gave up
    parts: tuple[float, ...] = ()  # each reward function's own value
    support: list[np.ndarray] | None = None  # the ids that each token was drawn from, if not all
    opened: str = ""  # the part of the reply that the prompt holds
    marks: reasoning.Marks | None = None  # of the model's reasoning
    fields: dict[str, float] | None = None  # the other numbers that the reward functions gave

    @property
    def marked(self) -> bool:
        """Whether the grader finds an answer in it."""
        return bool(latex.final_answer(reasoning.with_think_tags(self.opened + self.text, self.marks)).strip())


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
        try:
            yield
        finally:
            self.depth -= 1
        if not self.depth:
            self.seconds[f"time/{phase}"] += time.perf_counter() - began

    def take(self) -> dict[str, float]:
        return {phase: self.seconds.pop(phase) for phase in list(self.seconds)}


@dataclasses.dataclass
class Responder:
    sampler: Sampler
    codec: Codec
    rewards: Rewards
    clock: Clock = dataclasses.field(default_factory=Clock)

    def __call__(self, problems: list[Problem], count: int, temperature: float, seed: int) -> list[Group]:
        """A prompt that is too long gets empty responses, which score 0."""
        mine = problems[ranks.rank() :: ranks.count()]
        with self.clock("sample"):
            prompts = self.codec.encode(mine)
            fitting = list(filter(self.codec.fits, prompts))
            sampled = iter(self.sampler.sample(fitting, count, temperature, ranks.derive_seed(seed, ranks.rank())))
        with self.clock("score"):
            samples = [next(sampled) if self.codec.fits(prompt) else [Sample([], [])] * count for prompt in prompts]
            groups: Any
            try:
                groups = list(map(Group, mine, prompts, self._scored(mine, prompts, samples)))
            except RewardError as error:  # all ranks must stop together
                groups = error
        with self.clock("sample"):  # waiting for the slowest rank
            shares = ranks.gather(groups)
        if failed := [share for share in shares if isinstance(share, RewardError)]:
            raise failed[0]
        return [shares[index % len(shares)][index // len(shares)] for index in range(len(problems))]

    def _attempts(self, problem: Problem, prompt: list[int], samples: list[Sample]) -> list[Attempt]:
        opened = self.codec.opened(prompt, problem.prefill)
        return [
            Attempt(
                self.codec.decode(sample.tokens, opened), problem, sample.tokens, opened, self.codec.reasoning_marks
            )
            for sample in samples
        ]

    def _scored(
        self, problems: list[Problem], prompts: list[list[int]], samples: list[list[Sample]]
    ) -> list[list[Response]]:
        attempts = list(map(self._attempts, problems, prompts, samples))
        scores = iter(self.rewards([attempt for group in attempts for attempt in group if attempt.tokens]))

        def response(sample: Sample, attempt: Attempt) -> Response:
            score = next(scores) if sample.tokens else Score(0.0, (0.0,) * len(self.rewards.functions))
            return Response(
                tokens=sample.tokens,
                sampler_logp=sample.logp,
                text=attempt.text,
                score=float(score.total or 0),
                truncated=not sample.tokens or not self.codec.ended(sample.tokens),
                capped=score.total is None,
                parts=score.parts,
                support=sample.support,
                opened=attempt.opened,
                marks=attempt.marks,
                fields=score.fields,
            )

        return [list(map(response, group, own)) for group, own in zip(samples, attempts, strict=True)]
