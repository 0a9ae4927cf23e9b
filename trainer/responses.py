"""This module samples and scores responses to problems. The ranks share the work, and each ends up with all of it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from . import ranks
from .clock import Clock
from .codec import Codec
from .data import Problem
from .grading import latex, reasoning
from .rewards import Attempt, RewardError, Rewards, Score
from .samplers import Sample, Sampler


class Response(NamedTuple):
    tokens: list[int]
    sampler_logp: list[float]
    text: str
    score: float  # It is NaN if no reward function applies.
    truncated: bool
    capped: bool  # The grader gave up on it.
    parts: tuple[float, ...] = ()  # each reward function's own value
    support: list[np.ndarray] | None = None  # the ids that each token was drawn from, if not all
    opened: str = ""  # the part of the reply that the prompt holds
    marks: reasoning.Marks | None = None  # of the model's reasoning
    fields: dict[str, float] | None = None  # the other numbers that the reward functions gave

    @property
    def marked(self) -> bool:
        """Says whether the grader finds an answer in it."""
        reply = reasoning.with_think_tags(self.opened + self.text, self.marks)
        return bool(latex.final_answer(reply).strip())


class Group(NamedTuple):
    """Holds the responses to one prompt."""

    problem: Problem
    prompt: list[int]
    responses: list[Response]

    @property
    def scores(self) -> list[float]:
        return [response.score for response in self.responses]


def responses_of(groups: list[Group]) -> list[Response]:
    return [response for group in groups for response in group.responses]


@dataclasses.dataclass
class Responder:
    sampler: Sampler
    codec: Codec
    rewards: Rewards
    clock: Clock = dataclasses.field(default_factory=Clock)

    def __call__(self, problems: list[Problem], count: int, temperature: float, seed: int) -> list[Group]:
        """Returns a group of `count` responses for each problem, in order."""
        own_problems = problems[ranks.rank() :: ranks.count()]
        with self.clock.timing("sample"):
            prompts = self.codec.encode(own_problems)
            samples = self._sample(prompts, count, temperature, ranks.derive_seed(seed, ranks.rank()))

        own_groups: list[Group] = []
        failure = None
        with self.clock.timing("score"):
            try:
                own_groups = self._scored(own_problems, prompts, samples)
            except RewardError as error:
                failure = error  # All ranks must stop together.

        with self.clock.timing("sample"):  # This is the wait for the slowest rank.
            outcomes = ranks.gather((own_groups, failure))
        for _, failure in outcomes:
            if failure is not None:
                raise failure
        groups_of_each_rank = [iter(groups) for groups, _ in outcomes]
        return [next(groups_of_each_rank[index % ranks.count()]) for index in range(len(problems))]

    def _sample(self, prompts: list[list[int]], count: int, temperature: float, seed: int) -> list[list[Sample]]:
        """A prompt that is too long gets empty responses, which score 0."""
        fitting = list(filter(self.codec.fits, prompts))
        sampled = iter(self.sampler.sample(fitting, count, temperature, seed))
        return [next(sampled) if self.codec.fits(prompt) else [Sample([], [])] * count for prompt in prompts]

    def _attempts(self, problem: Problem, prompt: list[int], samples: list[Sample]) -> list[Attempt]:
        opened = self.codec.opened(prompt, problem.prefill)
        attempts = []
        for sample in samples:
            text = self.codec.decode(sample.tokens, opened)
            attempts.append(Attempt(text, problem, sample.tokens, opened, self.codec.reasoning_marks))
        return attempts

    def _scored(self, problems: list[Problem], prompts: list[list[int]], samples: list[list[Sample]]) -> list[Group]:
        attempts = list(map(self._attempts, problems, prompts, samples))
        scores = iter(self.rewards([attempt for group in attempts for attempt in group if attempt.tokens]))
        score_of_nothing = Score(0.0, (0.0,) * len(self.rewards.functions))

        def response(sample: Sample, attempt: Attempt) -> Response:
            score = next(scores) if sample.tokens else score_of_nothing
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

        groups = []
        for problem, prompt, own_samples, own_attempts in zip(problems, prompts, samples, attempts, strict=True):
            groups.append(Group(problem, prompt, list(map(response, own_samples, own_attempts))))
        return groups
