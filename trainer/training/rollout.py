"""Samples until a step has its groups. A group whose scores are all equal has no advantage, and is dropped."""

import math
from statistics import fmean
from typing import NamedTuple

from .. import ranks
from ..recipes import Recipe
from ..responses import Group, Responder
from .problems import Stream

SPARE = 1.25  # a refill asks for this much more than it expects to need, since another round costs a whole decode


class Rollout(NamedTuple):
    kept: list[Group]
    sampled: list[Group]

    @property
    def reward(self) -> float:
        return fmean(score for group in self.sampled for score in group.scores)

    @property
    def too_easy(self) -> bool:
        return self.reward >= 0.5

    def shortage(self) -> str:
        reward = self.reward
        found = f"{len(self.kept)} of {len(self.sampled)} groups had mixed rewards, and the mean reward is {reward:.3f}"
        if 0.05 < reward < 0.95 and self.kept:
            return f"Many problems are too {'easy' if self.too_easy else 'hard'}: {found}."
        if self.too_easy:
            return f"The problems are too easy: {found}. The model solves almost all of them."
        truncated = self.metrics()["truncated_fraction"]
        return (
            f"The problems are too hard: {found}. The model solves almost none of them, and {truncated:.0%} of its "
            "responses were cut off. Check that those in samples.jsonl end in \\boxed{} or an Answer: line, or try a "
            "stronger model, easier problems, or a higher max_response_tokens or max_sampling_rounds."
        )

    def metrics(self) -> dict[str, float]:
        """Over everything sampled, so that dropping groups does not bias them."""
        responses = [response for group in self.sampled for response in group.responses]
        return {
            "reward": self.reward,
            "response_length": fmean(len(response.tokens) for response in responses),
            "truncated_fraction": fmean(response.truncated for response in responses),
            "capped_responses": sum(response.capped for response in responses),
            "dropped_groups": sum(not _is_mixed(group) for group in self.sampled),
            "trained_groups": len(self.kept),
        }


def _is_mixed(group: Group) -> bool:
    return max(group.scores) > min(group.scores)


def collect(recipe: Recipe, stream: Stream, respond: Responder) -> Rollout:
    wanted, kept, sampled = recipe.prompts_per_step, list[Group](), list[Group]()
    for _ in range(recipe.max_sampling_rounds):
        count = min(wanted, math.ceil(SPARE * (wanted - len(kept)) * len(sampled) / len(kept))) if kept else wanted
        seed = ranks.derive_seed(recipe.seed, "rollout", stream.position)
        groups = respond(stream.take(count), recipe.group_size, recipe.temperature, seed)
        sampled += groups
        kept += filter(_is_mixed, groups)
        if len(kept) >= wanted:
            break
    return Rollout(kept[:wanted], sampled)
