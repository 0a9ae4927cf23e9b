"""Samples until a step has its groups. A group whose scores are all equal has no advantage, and is dropped."""

import math
from statistics import fmean
from typing import NamedTuple

from ... import ranks, rewards
from ...recipes import Recipe
from ...responses import Group, Responder, Response
from .problems import Stream

SPARE = 1.25  # a refill asks for this much more than it expects to need, since another round costs a whole decode


class Rollout(NamedTuple):
    kept: list[Group]
    sampled: list[Group]

    @property
    def reward(self) -> float:
        return rewards.mean(score for group in self.sampled for score in group.scores)

    @property
    def too_easy(self) -> bool:
        return self.reward >= 0.5

    @property
    def responses(self) -> list[Response]:
        return [response for group in self.sampled for response in group.responses]

    def metrics(self, labels: list[str]) -> dict[str, float]:
        """Over everything sampled, so that dropping groups does not bias them. `labels` name the reward functions."""
        responses = self.responses
        fields = rewards.means_by_name(response.fields for response in responses)
        return {
            "reward": self.reward,
            **{f"reward/{label}": rewards.mean(r.parts[n] for r in responses) for n, label in enumerate(labels)},
            **{f"reward/{name}": value for name, value in fields.items()},
            "marked_fraction": fmean(response.marked for response in responses),
            "response_length": fmean(len(response.tokens) for response in responses),
            "truncated_fraction": fmean(response.truncated for response in responses),
            "capped_responses": sum(response.capped for response in responses),
            "dropped_groups": sum(not _is_mixed(group) for group in self.sampled),
            "trained_groups": len(self.kept),
        }


def _is_mixed(group: Group) -> bool:
    return len({score for score in group.scores if not math.isnan(score)}) > 1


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
