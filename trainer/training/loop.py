"""This module takes a run from its start to its end. Between the steps it evaluates, logs, saves and stops."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

from .. import lora, ranks, rewards, samplers, settings, storage
from ..errors import UserError
from ..recipes import Recipe
from . import interruption
from .policy import weights
from .run import boards, checkpoints, folder
from .run.log import Log
from .step import addition, diagnosis, problems
from .step.rollout import Rollout
from .step.trainer import Metrics, Trainer


def train(recipe: Recipe, resume: bool = False) -> int:
    """Returns the command's exit status."""
    ranks.join()
    recipe = ranks.on_first(lambda: settings.dated(recipe))
    output = ranks.on_first(lambda: folder.choose(recipe, resume))

    # All that can fail without the model does so before it loads.
    samplers.uses_vllm(recipe)
    boards.check(recipe)
    ranks.say(f"The objective is {recipe.objective_in_words}.")
    reward = rewards.load(recipe)
    split = problems.load(recipe, reward)

    with folder.claimed(output, recipe):
        recipe = _with_a_model_to_start_from(recipe, split, output / "start")
        trainer = Trainer(recipe, split, reward, checkpoints.zero_stage(output, recipe))
        steps_done = checkpoints.restore(output, trainer)
        trainer.rehearse()

        first_step_to_log = steps_done + 1 if steps_done else 0
        with contextlib.closing(Log(output, first_step_to_log, recipe)) as log:
            try:
                status, ending = _Run(trainer, output, log).from_step(steps_done + 1)
                if status == 0:
                    _save_the_model(trainer, output)
            except Exception as error:
                log.note_the_ending(f"Failed: {error}")
                raise
            log.note_the_ending(ending)
    ranks.finish()
    return status


def _with_a_model_to_start_from(recipe: Recipe, split: problems.Split, start: Path) -> Recipe:
    """Makes the built-in task's model, or merges an adapter into its base. A resumed run finds that in `start`."""
    if recipe.model is not None and not lora.is_an_adapter(recipe.model):
        return recipe

    def make() -> None:
        if start.exists():
            return
        if recipe.model is None:
            addition.warm_up(split.train, recipe.seed, storage.partial(start))
        else:
            lora.merge(recipe, storage.partial(start))
        storage.publish(start)

    ranks.on_first(make)
    return recipe.model_copy(update={"model": str(start)})


@dataclasses.dataclass
class _Run:
    trainer: Trainer
    output: Path
    log: Log
    has_warned_of_a_shortage: bool = False

    def from_step(self, first: int) -> tuple[int, str]:
        """Runs the remaining steps. Returns the exit status, and how the run ended."""
        recipe = self.trainer.recipe
        if first > 1:
            ranks.say(f"Resuming after step {first - 1}.")
        else:
            self._log(0, self.trainer.evaluate(), Rollout([], []))

        with ranks.progress("train", recipe.steps, first - 1) as bar, interruption.deferred() as signals:
            for step in range(first, recipe.steps + 1):
                with self._saving_if_a_reward_fails(step - 1):
                    rollout, metrics = self.trainer.step(step)
                self._check_that_it_can_learn(step, rollout, metrics)

                is_last = step == recipe.steps or not rollout.kept
                try:
                    if is_last or step % recipe.eval_every == 0:
                        with self._saving_if_a_reward_fails(step):
                            metrics |= self.trainer.evaluate()
                finally:
                    self._log(step, metrics, rollout)
                bar.set_postfix(reward=f"{metrics['reward']:.3f}", refresh=False)
                bar.update()

                stop_signal = signals.signal_on_any_rank()
                if is_last or stop_signal or step % recipe.save_every == 0:
                    checkpoints.save(self.output, step, self.trainer)
                if not rollout.kept:
                    return 0, f"Solved: step {step} found nothing left to learn."
                if stop_signal and not is_last:
                    ranks.say(f"Interrupted after step {step}. {self._how_to_go_on}")
                    return 128 + stop_signal, f"Interrupted after step {step}."
        return 0, "Finished."

    @property
    def _how_to_go_on(self) -> str:
        return f"To go on: tepo train output_dir={self.output} resume=true"

    def _log(self, step: int, metrics: Metrics, rollout: Rollout) -> None:
        self.log.write(step, metrics | self.trainer.clock.take(), rollout.kept or rollout.sampled)
        if "eval/reward" in metrics:
            ranks.say(f"Step {step}: held-out reward {metrics['eval/reward']:.3f}")
        if "eval/accuracy" in metrics:
            ranks.say(f"Step {step}: held-out accuracy {metrics['eval/accuracy']:.1%}")

    def _check_that_it_can_learn(self, step: int, rollout: Rollout, metrics: Metrics) -> None:
        """Warns of a short rollout. It raises after an empty one, unless training has solved the problems."""
        trainer = self.trainer
        recipe = trainer.recipe

        # A run that keeps unanimous groups samples as often for a mixed one as another run does in its first step.
        has_never_varied = trainer.best_reward is None and step >= min(recipe.max_sampling_rounds, recipe.steps)
        is_short = len(rollout.kept) < recipe.prompts_per_step and not self.has_warned_of_a_shortage
        if rollout.kept and not is_short and not has_never_varied:
            return

        self.has_warned_of_a_shortage = True
        shortage = diagnosis.shortage(rollout, recipe, trainer.codec, trainer.full_reward)
        if has_never_varied:
            self._fail(step, rollout, metrics, shortage)
        if rollout.kept:
            ranks.say(f"Step {step}: {shortage} Training on fewer groups.")
        elif trainer.updates_applied and rollout.mostly_reaches(trainer.full_reward):
            ranks.say(f"Step {step}: {shortage} Done.")
        else:
            self._fail(step, rollout, metrics, shortage)

    def _fail(self, step: int, rollout: Rollout, metrics: Metrics, cause: str) -> NoReturn:
        self._log(step, metrics, rollout)
        if self.trainer.best_reward is None:
            raise UserError(f"Stopped at step {step}, with nothing trained. {cause}")
        checkpoints.save(self.output, step, self.trainer)
        raise UserError(f"Stopped at step {step}, which is saved. {cause}")

    @contextlib.contextmanager
    def _saving_if_a_reward_fails(self, steps_done: int) -> Iterator[None]:
        """A reward function that fails has moved no weight, so the steps that are done can still be saved."""
        position = self.trainer.stream.position
        try:
            yield
        except rewards.RewardError as error:
            if not steps_done:
                raise
            self.trainer.stream.position = position
            checkpoints.save(self.output, steps_done, self.trainer)
            raise UserError(f"{error} Step {steps_done} is saved. {self._how_to_go_on}") from None


def _save_the_model(trainer: Trainer, output: Path) -> None:
    if trainer.best_reward is None:
        raise UserError("No group has had mixed rewards, so nothing was learnt and there is no model to save.")
    if not trainer.updates_applied:
        raise UserError("Every update was skipped for a non-finite loss or gradient, so there is no model to save.")
    policy = trainer.policy
    if policy.adapted:
        with checkpoints.writing(output / "adapter") as scratch:
            weights.save_adapter(policy.adapted, trainer.codec.tokenizer, scratch)
        ranks.say(f"Saved the adapter in {output / 'adapter'}.")
    with checkpoints.writing(output / "model") as scratch:
        weights.save_model(policy.model, trainer.codec.tokenizer, scratch)
    ranks.say(f"Saved the model in {output / 'model'}.")
