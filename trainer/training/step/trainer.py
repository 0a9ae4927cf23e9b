"""This module holds one training step, and the evaluation between steps."""

import math
from statistics import fmean

import transformers

from ... import ranks, samplers
from ...clock import Clock
from ...codec import Codec
from ...recipes import Recipe
from ...responses import Group, Responder, Response, responses_of
from ...rewards import Rewards, mean, means_by_name
from ..policy.policy import Policy, Update
from . import diagnosis, problems, schedule
from .memory import PeakMemory
from .rollout import Rollout, collect
from .stream import ProblemStream

Metrics = dict[str, float]

_REHEARSAL_RESPONSES = 4
_REHEARSAL_TOKENS = 64


class Trainer:
    def __init__(self, recipe: Recipe, split: problems.Split, rewards: Rewards, zero_stage: int | None = None) -> None:
        """`zero_stage` is that of the checkpoint that will be loaded, if there is one."""
        self.recipe = recipe
        self.rewards = rewards
        self.held_out = split.held_out
        self.codec = Codec(recipe)
        self.stream = ProblemStream(problems.fitting(split, self.codec), recipe.seed)
        self.peak_memory = PeakMemory()
        self.policy = Policy(recipe, zero_stage)
        self.sampler = samplers.create(recipe, self.codec, self.policy.model, whole=recipe.zero_stage < 3)
        self.updates_applied = 0
        self.best_reward: float | None = None  # in any group with mixed rewards so far
        self.clock = Clock()
        self.respond = Responder(self.sampler, self.codec, rewards, self.clock)

    def step(self, number: int) -> tuple[Rollout, Metrics]:
        """Samples and scores a rollout, updates the policy on it, and gives the sampler the new weights."""
        transformers.set_seed(ranks.derive_seed(self.recipe.seed, "step", number, ranks.rank()))
        self.rewards.state.global_step = number - 1
        self.peak_memory.reset()

        rollout = collect(self.recipe, self.stream, self.respond)
        self._note_the_best_reward(rollout)
        metrics = rollout.metrics(self.rewards.labels)
        if not rollout.kept:
            return rollout, metrics

        with self.clock.timing("old_logp"):
            self.sampler.sleep()
            minibatches = self.policy.minibatches(rollout.kept)
            self.policy.prepare(minibatches)

        learning_rate = schedule.learning_rate(self.recipe, number)
        with self.clock.timing("update"):
            self.policy.set_learning_rate(learning_rate)
            updates = [self.policy.update(minibatch) for minibatch in minibatches * self.recipe.epochs]

        with self.clock.timing("push_weights"):
            self.sampler.wake(self.policy.weights())

        self.updates_applied += sum(update.applied for update in updates)
        metrics |= self.policy.mismatch.check()
        metrics["learning_rate"] = learning_rate
        metrics["memory/peak_gib"] = self.peak_memory.gib_on_the_fullest_rank()
        if self.recipe.needs_a_reference:
            metrics["kl"] = mean(update.kl for update in updates if update.applied)
        return rollout, metrics | _metrics_of(updates, number)

    def _note_the_best_reward(self, rollout: Rollout) -> None:
        for response in responses_of(rollout.mixed):
            if not math.isnan(response.score) and (self.best_reward is None or response.score > self.best_reward):
                self.best_reward = response.score

    @property
    def full_reward(self) -> float | None:
        """A solved problem gets this. We do not know the scale of a user's reward, so we go by what it has given."""
        return self.best_reward if self.rewards.functions else 1.0

    def evaluate(self) -> Metrics:
        """Returns the mean reward over all held-out problems, and over each set if there are several."""
        recipe = self.recipe
        seed = ranks.derive_seed(recipe.seed, "eval")
        transformers.set_seed(seed)
        groups_of_set = {}
        with self.clock.timing("eval"):
            for name, held_out in self.held_out.items():
                groups_of_set[name] = self.respond(held_out, recipe.eval_samples, recipe.eval_temperature, seed)

        all_groups = [group for groups in groups_of_set.values() for group in groups]
        if not all_groups:
            return {}
        metrics = self._held_out_metrics("eval", all_groups)
        if len(groups_of_set) > 1:
            for name, groups in groups_of_set.items():
                metrics |= self._held_out_metrics(f"eval/{name}", groups)
        metrics["eval/marked_fraction"] = fmean(response.marked for response in responses_of(all_groups))
        return metrics

    def _held_out_metrics(self, prefix: str, groups: list[Group]) -> Metrics:
        measure = "reward" if self.rewards.functions else "accuracy"
        metrics = {f"{prefix}/{measure}": mean(mean(group.scores) for group in groups)}
        fields = means_by_name(response.fields for response in responses_of(groups))
        return metrics | {f"{prefix}/reward/{field}": value for field, value in fields.items()}

    def rehearse(self) -> None:
        """Pushes the weights and compares the log-probs, so that a sampler that cannot follow fails at once."""
        self.sampler.sleep()
        self.sampler.wake(self.policy.weights())
        self.sampler.check_room(self.policy.unallocated_bytes())

        recipe = self.recipe
        problem = self.stream.problems[0]
        (prompt,) = self.codec.encode([problem])
        (samples,) = self.sampler.sample(
            [prompt], _REHEARSAL_RESPONSES, recipe.temperature, recipe.seed, limit=_REHEARSAL_TOKENS
        )
        responses = [
            Response(sample.tokens, sample.logp, "", score=0.0, truncated=False, capped=False, support=sample.support)
            for sample in samples
        ]
        groups = ranks.gather(Group(problem, prompt, responses))
        self.policy.find_old_logprobs(self.policy.minibatches(groups))
        self.policy.mismatch.check()

        ranks.say(diagnosis.exchange(self.codec, prompt, samples[0].tokens))
        if self.rewards.functions:
            ranks.say(self.rewards.describe())


def _metrics_of(updates: list[Update], step: int) -> Metrics:
    applied = [update for update in updates if update.applied]
    skipped = len(updates) - len(applied)
    if skipped:
        ranks.say(f"Step {step}: skipped {skipped} of {len(updates)} updates, for a non-finite loss or gradient.")

    tokens_run = sum(update.tokens_run for update in updates)
    padded_tokens = sum(update.padded_tokens for update in updates)
    return {
        "loss": mean(update.loss for update in applied),
        "clip_fraction": mean(update.clip_fraction for update in applied),
        "grad_norm": mean(update.grad_norm for update in applied),
        "tokens_run_fraction": tokens_run / padded_tokens,
        "skipped_updates": skipped,
    }
