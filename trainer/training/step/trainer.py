"""One training step, and the evaluation between steps."""

import math
from statistics import fmean

import transformers

from ... import ranks, rewards, samplers
from ...codec import Codec
from ...recipes import Recipe
from ...responses import Group, Responder, Response
from ..policy.policy import Policy
from . import diagnosis, problems, rollout, schedule

Metrics = dict[str, float]

REHEARSAL_RESPONSES, REHEARSAL_TOKENS = 4, 64


class Trainer:
    def __init__(
        self, recipe: Recipe, split: problems.Split, reward: rewards.Rewards, zero_stage: int | None = None
    ) -> None:
        self.recipe, self.held_out, self.codec = recipe, split.held_out, Codec(recipe)
        self.stream = problems.Stream(problems.fitting(split, self.codec), recipe.seed)
        self.policy = Policy(recipe, zero_stage)
        self.sampler = samplers.create(recipe, self.codec, self.policy.model, whole=recipe.zero_stage < 3)
        self.respond = Responder(self.sampler, self.codec, reward)
        self.clock = self.respond.clock

    def rehearse(self) -> None:
        """Sleeps, pushes the weights and checks the gap, so that a sampler that cannot follow fails at once."""
        self.sampler.sleep()
        self.sampler.wake(self.policy.weights())
        self.sampler.check_room(self.policy.unallocated_bytes())
        problem, temperature = self.stream.problems[0], self.recipe.temperature
        (prompt,) = self.codec.encode([problem])
        (samples,) = self.sampler.sample([prompt], REHEARSAL_RESPONSES, temperature, self.recipe.seed, REHEARSAL_TOKENS)
        group = Group(
            problem, prompt, [Response(*sample[:2], "", 0.0, False, False, (), sample.support) for sample in samples]
        )
        self.policy.compare(self.policy.minibatches(ranks.gather(group)))
        self.policy.mismatch.check()
        ranks.say(diagnosis.exchange(self.codec, prompt, samples[0].tokens))
        if self.respond.rewards.functions:
            ranks.say(self.respond.rewards.describe())

    def step(self, number: int) -> tuple[rollout.Rollout, Metrics]:
        """Sample, score, filter, refill; then advantages, old log-probs and the updates."""
        transformers.set_seed(ranks.derive_seed(self.recipe.seed, "step", number, ranks.rank()))
        self.respond.rewards.state.global_step = number - 1
        found = rollout.collect(self.recipe, self.stream, self.respond)
        metrics = found.metrics(self.respond.rewards.labels)
        if not found.kept:
            return found, metrics
        with self.clock("old_logp"):
            self.sampler.sleep()
            minibatches = self.policy.minibatches(found.kept)
            self.policy.prepare(minibatches)
        with self.clock("update"):
            self.policy.set_learning_rate(rate := schedule.learning_rate(self.recipe, number))
            updates = [self.policy.update(batch) for _ in range(self.recipe.epochs) for batch in minibatches]
        with self.clock("push_weights"):
            self.sampler.wake(self.policy.weights())

        metrics |= self.policy.mismatch.check() | {"learning_rate": rate}
        applied = [update for update in updates if update.applied]
        if skipped := len(updates) - len(applied):
            ranks.say(f"Step {number}: skipped {skipped} of {len(updates)} updates, for a non-finite loss or gradient.")
        for name in ("loss", "clip_fraction", "grad_norm"):
            metrics[name] = fmean([getattr(update, name) for update in applied] or [math.nan])
        metrics["tokens_run_fraction"] = sum(u.tokens_run for u in updates) / sum(u.padded_tokens for u in updates)
        return found, metrics | {"skipped_updates": skipped}

    def evaluate(self) -> Metrics:
        """The mean reward on each held-out set, and over all their problems."""
        transformers.set_seed(seed := ranks.derive_seed(self.recipe.seed, "eval"))

        with self.clock("eval"):
            samples, temperature = self.recipe.eval_samples, self.recipe.eval_temperature
            found = {
                f"eval/{name}": self.respond(part, samples, temperature, seed) for name, part in self.held_out.items()
            }
        if not (pooled := [group for groups in found.values() for group in groups]):
            return {}
        sets = {"eval": pooled} | (found if len(found) > 1 else {})
        metrics = {}
        for name, groups in sets.items():
            measure = "reward" if self.respond.rewards.functions else "accuracy"
            metrics[f"{name}/{measure}"] = rewards.mean(rewards.mean(group.scores) for group in groups)
            fields = rewards.means_by_name(response.fields for group in groups for response in group.responses)
            metrics |= {f"{name}/reward/{field}": value for field, value in fields.items()}
        return metrics | {"eval/marked_fraction": fmean(r.marked for group in pooled for r in group.responses)}
