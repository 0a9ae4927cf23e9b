"""A checkpoint gets its name only once it is whole, and an old one is deleted only after that."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ... import migrations, ranks, storage
from ...errors import UserError
from ...recipes import Recipe
from ..step.stream import ProblemStream, fingerprint
from ..step.trainer import Trainer


class State(NamedTuple):
    """Holds what a checkpoint has beside DeepSpeed's files."""

    step: int
    position: int  # in the stream of problems
    problems: str  # their fingerprint
    ranks: int
    zero_stage: int
    updates_applied: int
    best_reward: float | None


def read_state(checkpoint: Path, recipe: Recipe) -> State:
    saved = migrations.checkpoint_state(storage.read_json(checkpoint / "state.json"), checkpoint, recipe.zero_stage)
    return State(**{key: saved[key] for key in State._fields})


def oldest_first(run: Path) -> list[Path]:
    by_step = {}
    for path in run.glob("checkpoints/step-*"):
        step = path.name.removeprefix("step-")
        if step.isdigit():
            by_step[int(step)] = path
    return [by_step[step] for step in sorted(by_step)]


def _newest_on_the_first_rank(run: Path) -> Path | None:
    saved = ranks.on_first(lambda: oldest_first(run))
    return saved[-1] if saved else None


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[Path]:
    """Gives all ranks a place to write what then becomes `folder`."""
    scratch = storage.partial(folder)
    ranks.on_first(lambda: shutil.rmtree(scratch, ignore_errors=True))
    try:
        yield scratch
        ranks.gather(None)  # This waits until all have written.
        ranks.on_first(lambda: storage.publish(folder))
    except Exception as error:  # torch and safetensors each report a full disk in their own way.
        shutil.rmtree(scratch, ignore_errors=True)
        raise UserError(
            f"{folder} could not be written ({error}). Is the disk full? Earlier checkpoints are whole: "
            "make room, and run again with resume=true."
        ) from error


def save(run: Path, step: int, trainer: Trainer) -> None:
    state = State(
        step=step,
        position=trainer.stream.position,
        problems=trainer.stream.fingerprint,
        ranks=ranks.count(),
        zero_stage=trainer.policy.zero_stage,
        updates_applied=trainer.updates_applied,
        best_reward=trainer.best_reward,
    )
    with writing(run / "checkpoints" / f"step-{step}") as scratch:
        trainer.policy.save_state(scratch)
        ranks.on_first(lambda: storage.write_json(scratch / "state.json", state._asdict()))

    if ranks.rank() == 0:
        for old in oldest_first(run)[: -trainer.recipe.keep_checkpoints]:
            storage.discard(old)
        for leftover in run.glob("checkpoints/.*.partial"):
            shutil.rmtree(leftover)


def zero_stage(run: Path, recipe: Recipe) -> int | None:
    """Returns the stage of the newest checkpoint, which no other stage can load."""
    newest = _newest_on_the_first_rank(run)
    return None if newest is None else read_state(newest, recipe).zero_stage


def _has_the_same_problems(state: State, stream: ProblemStream) -> bool:
    as_read_earlier = ((problem.prompt, migrations.earlier_answer(problem)) for problem in stream.problems)
    return state.problems in (stream.fingerprint, fingerprint(as_read_earlier))


def restore(run: Path, trainer: Trainer) -> int:
    """Loads the newest checkpoint, and returns its step. That is 0 if there is none."""
    newest = _newest_on_the_first_rank(run)
    if newest is None:
        return 0
    state = read_state(newest, trainer.recipe)
    if state.ranks != ranks.count():
        raise UserError(f"{newest} was saved by {state.ranks} ranks; resume it with as many, not {ranks.count()}.")
    if not _has_the_same_problems(state, trainer.stream):
        raise UserError(f"The problems in {trainer.recipe.data} have changed since {newest} was saved; restore them.")

    trainer.policy.load_state(newest)
    trainer.stream.position = state.position
    trainer.updates_applied = state.updates_applied
    trainer.best_reward = state.best_reward
    return state.step
