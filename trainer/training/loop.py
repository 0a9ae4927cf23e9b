"""A run from start to end: the steps, and the logging, saving and stopping between them."""

import contextlib
import os
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .. import lora, ranks, rewards, samplers, settings, storage
from ..errors import UserError
from ..recipes import Recipe
from .policy import weights
from .run import boards, checkpoints, folder
from .step import addition, diagnosis, problems
from .step.trainer import Metrics, Trainer


@contextlib.contextmanager
def _deferred_signals() -> Iterator[Callable[[], int]]:
    """Ctrl-C or SIGTERM waits for the step's end. Gives a function that tells all ranks of a signal to any."""
    received = [0]

    def note(number: int, frame: object) -> None:
        if received[0] and number == signal.SIGINT and ranks.count() == 1:  # a launcher repeats signals by itself
            raise KeyboardInterrupt
        received[0] = number
        os.write(2, b"\nStopping once this step is saved.\n")

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: max(ranks.gather(received[0]))
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def _keeping(trainer: Trainer, output: Path, done: int) -> Iterator[None]:
    """A reward function that fails has moved no weight, so the steps that are done can still be saved."""
    position = trainer.stream.position
    try:
        yield
    except rewards.RewardError as error:
        if not done:
            raise
        trainer.stream.position = position
        checkpoints.save(output, done, trainer.policy, trainer.stream)
        raise UserError(f"{error} Step {done} is saved. To go on: tepo train output_dir={output} resume=true") from None


def _report(step: int, metrics: Metrics) -> None:
    if "eval/reward" in metrics:
        ranks.say(f"Step {step}: held-out reward {metrics['eval/reward']:.3f}")
    elif "eval/accuracy" in metrics:
        ranks.say(f"Step {step}: held-out accuracy {metrics['eval/accuracy']:.1%}")


def _run(trainer: Trainer, output: Path, done: int, log: folder.Log) -> int:
    """Runs the steps after `done`, and gives the exit status."""
    recipe, warned = trainer.recipe, False
    with ranks.progress("train", recipe.steps, done) as bar, _deferred_signals() as interruption:
        for step in range(done + 1, recipe.steps + 1):
            with _keeping(trainer, output, step - 1):
                found, metrics = trainer.step(step)
            if not found.kept and not found.too_easy:
                log.write(step, metrics, found.sampled)
                if step > 1:
                    checkpoints.save(output, step, trainer.policy, trainer.stream)
                raise UserError(f"Stopped at step {step}. {diagnosis.shortage(found, recipe, trainer.codec)}")
            if not found.kept or (len(found.kept) < recipe.prompts_per_step and not warned):
                outcome = "Training on fewer groups." if found.kept else "Done."
                ranks.say(f"Step {step}: {diagnosis.shortage(found, recipe, trainer.codec)} {outcome}")
                warned = True
            last = step == recipe.steps or not found.kept
            with _keeping(trainer, output, step):
                try:
                    metrics |= trainer.evaluate() if last or step % recipe.eval_every == 0 else {}
                finally:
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


def _save_model(trainer: Trainer, output: Path) -> None:
    def save(write: Callable[[Any, Path], None], model: Any, name: str) -> None:
        with checkpoints.writing(output / name) as scratch:
            write(model, scratch)
            ranks.on_first(lambda: trainer.codec.tokenizer.save_pretrained(scratch))
        ranks.say(f"Saved the {name} in {output / name}.")

    if trainer.policy.adapted:
        save(weights.save_adapter, trainer.policy.adapted, "adapter")
    save(weights.save_model, trainer.policy.model, "model")


def _make_start(recipe: Recipe, split: problems.Split, start: Path) -> None:
    if start.exists():
        return
    if recipe.model is None:
        addition.warm_up(split.train, recipe.seed, start)
    else:
        lora.merge(recipe, storage.partial(start))
        storage.publish(start)


def train(recipe: Recipe, resume: bool = False) -> int:
    ranks.join()
    recipe = ranks.on_first(lambda: settings.dated(recipe))
    output = ranks.on_first(lambda: folder.choose(recipe, resume))
    samplers.uses_vllm(recipe)  # raises now, and not after the model has loaded
    boards.check(recipe)
    split = problems.load(recipe, reward := rewards.load(recipe))
    with folder.claimed(output, recipe):
        if recipe.model is None or lora.is_an_adapter(recipe.model):
            ranks.on_first(lambda: _make_start(recipe, split, output / "start"))
            recipe = recipe.model_copy(update={"model": str(output / "start")})
        trainer = Trainer(recipe, split, reward, checkpoints.zero_stage(output, recipe))
        done = checkpoints.restore(output, trainer.policy, trainer.stream)
        trainer.rehearse()
        with contextlib.closing(folder.Log(output, done + 1 if done else 0, recipe)) as log:
            if done:
                ranks.say(f"Resuming after step {done}.")
            else:
                log.write(0, (metrics := trainer.evaluate()) | trainer.clock.take(), [])
                _report(0, metrics)
            status = _run(trainer, output, done, log)
        if not status:
            _save_model(trainer, output)
    ranks.finish()
    return status
