"""This module samples until a step has its groups. A unanimous group has no advantage, and is usually dropped."""

import math
from statistics import fmean
from typing import NamedTuple

from ... import ranks
from ...recipes import Recipe
from ...responses import Group, Responder, Response, responses_of
from ...rewards import mean, means_by_name
from .stream import ProblemStream

# A refill asks for this many times the groups that it expects to need, since another round costs a whole decode.
_SPARE = 1.25


def _is_mixed(group: Group) -> bool:
    return len({score for score in group.scores if not math.isnan(score)}) > 1


class Rollout(NamedTuple):
    kept: list[Group]  # to be trained on
    sampled: list[Group]
    rounds: int = 1  # of sampling

    @property
    def responses(self) -> list[Response]:
        return responses_of(self.sampled)

    @property
    def reward(self) -> float:
        return mean(response.score for response in self.responses)

    @property
    def mixed(self) -> list[Group]:
        return list(filter(_is_mixed, self.sampled))

    def mostly_reaches(self, full_reward: float | None) -> bool:
        """Says whether at least half of the responses have that reward. None stands for one that is not known."""
        if full_reward is None:
            return False
        return mean(response.score >= full_reward for response in self.responses) >= 0.5

    def metrics(self, reward_labels: list[str]) -> dict[str, float]:
        """The means are over all that was sampled, so that dropping groups does not bias them."""
        responses = self.responses
        metrics = {"reward": self.reward}
        for index, label in enumerate(reward_labels):
            metrics[f"reward/{label}"] = mean(response.parts[index] for response in responses)
        for field, value in means_by_name(response.fields for response in responses).items():
            metrics[f"reward/{field}"] = value
        return metrics | {
            "marked_fraction": fmean(response.marked for response in responses),
            "response_length": fmean(len(response.tokens) for response in responses),
            "truncated_fraction": fmean(response.truncated for response in responses),
            "capped_responses": sum(response.capped for response in responses),
            "dropped_groups": len(self.sampled) - max(len(self.mixed), len(self.kept)),
            "trained_groups": len(self.kept),
            "sampling_rounds": self.rounds,
        }


def _prompts_to_sample(wanted: int, kept: int, sampled: int) -> int:
    if not kept:
        return wanted
    return min(wanted, math.ceil(_SPARE * (wanted - kept) * sampled / kept))


def collect(recipe: Recipe, stream: ProblemStream, respond: Responder) -> Rollout:
    wanted = recipe.prompts_per_step
    kept: list[Group] = []
    sampled: list[Group] = []
    rounds = 0
    while len(kept) < wanted and rounds < recipe.max_sampling_rounds:
        seed = ranks.derive_seed(recipe.seed, "rollout", stream.position)
        problems = stream.take(_prompts_to_sample(wanted, len(kept), len(sampled)))
        groups = respond(problems, recipe.group_size, recipe.temperature, seed)
        sampled += groups
        kept += groups if recipe.keep_unanimous_groups else filter(_is_mixed, groups)
        rounds += 1
    return Rollout(kept[:wanted], sampled, rounds)
