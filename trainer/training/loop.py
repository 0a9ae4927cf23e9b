"""The training step, and the loop around it."""

import contextlib
import math
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import fmean

import transformers

from .. import ranks, rewards, samplers
from ..data import Problem
from ..errors import UserError
from ..models import Codec
from ..recipes import Recipe
from ..responses import Responder
from . import addition, batches, checkpoints, folder, problems, rollout
from .policy import Policy

Metrics = dict[str, float]


class Trainer:
    def __init__(self, recipe: Recipe, split: problems.Split, reward: rewards.Reward) -> None:
        self.recipe, self.held_out, self.codec = recipe, split.held_out, Codec(recipe)
        self.stream = problems.Stream(problems.fitting(split, self.codec), recipe.seed)
        self.policy = Policy(recipe)
        self.sampler = samplers.create(recipe, self.codec, self.policy.model if recipe.zero_stage < 3 else None)
        self.respond = Responder(self.sampler, self.codec, reward)
        self.clock = self.respond.clock

    def step(self, number: int) -> tuple[rollout.Rollout, Metrics]:
        """Sample, score, filter, refill; then advantages, old log-probs and the updates."""
        transformers.set_seed(ranks.derive_seed(self.recipe.seed, "step", number, ranks.rank()))
        found = rollout.collect(self.recipe, self.stream, self.respond)
        if not found.kept:
            return found, found.metrics()
        with self.clock("old_logp"):
            self.sampler.sleep()
            minibatches = batches.cut(found.kept, self.recipe)
            metrics = found.metrics() | self.policy.prepare(minibatches)
        with self.clock("update"):
            updates = [self.policy.update(batch) for _ in range(self.recipe.epochs) for batch in minibatches]
        with self.clock("push_weights"):
            self.sampler.wake(self.policy.weights())

        applied = [update for update in updates if update.applied]
        if skipped := len(updates) - len(applied):
            ranks.say(f"Step {number}: skipped {skipped} of {len(updates)} updates, for a non-finite loss or gradient.")
        for name in ("loss", "clip_fraction", "grad_norm"):
            metrics[name] = fmean([getattr(update, name) for update in applied] or [math.nan])
        return found, metrics | {"skipped_updates": skipped}

    def evaluate(self) -> Metrics:
        """The mean reward on each held-out set, and over all their problems."""

        transformers.set_seed(seed := ranks.derive_seed(self.recipe.seed, "eval"))

        def accuracies(part: list[Problem]) -> list[float]:
            groups = self.respond(part, self.recipe.eval_samples, self.recipe.eval_temperature, seed)
            return [fmean(group.scores) for group in groups]

        with self.clock("eval"):
            found = {f"eval/{name}/accuracy": accuracies(part) for name, part in self.held_out.items()}
        pooled = {"eval/accuracy": [value for values in found.values() for value in values]}
        return {name: fmean(values) for name, values in (pooled | (found if len(found) > 1 else {})).items() if values}


@contextlib.contextmanager
def _deferred_signals() -> Iterator[Callable[[], int]]:
    """Ctrl-C or SIGTERM waits for the step's end. Gives a function that tells all ranks of a signal to any."""
    received = [0]

    def note(number: int, frame: object) -> None:
        if received[0] and number == signal.SIGINT and ranks.count() == 1:  # a launcher repeats signals by itself
            raise KeyboardInterrupt
        received[0] = number

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: max(ranks.gather(received[0]))
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _report(step: int, metrics: Metrics) -> None:
    if "eval/accuracy" in metrics:
        ranks.say(f"Step {step}: held-out accuracy {metrics['eval/accuracy']:.1%}")


def _run(trainer: Trainer, output: Path, done: int, log: folder.Log) -> int:
    """Runs the steps after `done`, and gives the exit status."""
    recipe, warned = trainer.recipe, False
    with ranks.progress("train", recipe.steps, done) as bar, _deferred_signals() as interruption:
        for step in range(done + 1, recipe.steps + 1):
            found, metrics = trainer.step(step)
            if not found.kept and not found.too_easy:
                log.write(step, metrics, found.sampled)
                if step > 1:
                    checkpoints.save(output, step, trainer.policy, trainer.stream)
                raise UserError(f"Stopped at step {step}. {found.shortage()}")
            if not found.kept or (len(found.kept) < recipe.prompts_per_step and not warned):
                ranks.say(f"Step {step}: {found.shortage()} {'Training on fewer groups.' if found.kept else 'Done.'}")
                warned = True
            last = step == recipe.steps or not found.kept
            if last or step % recipe.eval_every == 0:
                metrics |= trainer.evaluate()
            log.write(step, metrics | trainer.clock.take(), found.kept or found.sampled)
            _report(step, metrics)
            bar.set_postfix(reward=f"{metrics['reward']:.3f}", refresh=False)
            bar.update()
            stop = interruption()
            if last or stop or step % recipe.save_every == 0:
                checkpoints.save(output, step, trainer.policy, trainer.stream)
            if last:
                break
            if stop:
                ranks.say(f"Interrupted after step {step}. To go on: tepo train output_dir={output} resume=true")
                return 128 + stop
    return 0


def train(recipe: Recipe, resume: bool = False) -> int:
    ranks.join()
    output = ranks.on_first(lambda: folder.choose(recipe, resume))
    samplers.uses_vllm(recipe)
    reward, split = rewards.load(recipe.reward), problems.load(recipe)
    with folder.claimed(output, recipe):
        if recipe.model is None:
            start = output / "start"
            ranks.on_first(lambda: None if start.exists() else addition.warm_up(split.train, recipe.seed, start))
            recipe = recipe.model_copy(update={"model": str(start)})
        trainer = Trainer(recipe, split, reward)
        done = checkpoints.restore(output, trainer.policy, trainer.stream)
        with contextlib.closing(folder.Log(output, done + 1 if done else 0)) as log:
            if done:
                ranks.say(f"Resuming after step {done}.")
                trainer.sampler.sleep()
                trainer.sampler.wake(trainer.policy.weights())
            else:
                log.write(0, (metrics := trainer.evaluate()) | trainer.clock.take(), [])
                _report(0, metrics)
            status = _run(trainer, output, done, log)
        if not status:
            with checkpoints.writing(output / "model") as scratch:
                trainer.policy.save_model(scratch)
                ranks.on_first(lambda: trainer.codec.tokenizer.save_pretrained(scratch))
            ranks.say(f"Saved the model in {output / 'model'}.")
    return status
