"""Checkpoints. Each gets its name only once it is whole, and an old one goes only after that."""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from ... import migrations, ranks, storage
from ...errors import UserError
from ...recipes import Recipe
from ..policy.policy import Policy
from ..step.problems import Stream


def _saved(run: Path) -> list[Path]:
    found = [path for path in run.glob("checkpoints/step-*") if path.name[5:].isdigit()]
    return sorted(found, key=lambda path: int(path.name[5:]))


@contextlib.contextmanager
def writing(folder: Path) -> Iterator[Path]:
    """Gives all ranks a place to write what then becomes `folder`."""
    scratch = storage.partial(folder)
    ranks.on_first(lambda: shutil.rmtree(scratch, ignore_errors=True))
    try:
        yield scratch
        ranks.gather(None)
        ranks.on_first(lambda: storage.publish(folder))
    except Exception as error:  # torch and safetensors each report a full disk in their own way
        shutil.rmtree(scratch, ignore_errors=True)
        raise UserError(
            f"{folder} could not be written ({error}). Is the disk full? Earlier checkpoints are whole: "
            "make room, and run again with resume=true."
        ) from error


def save(run: Path, step: int, policy: Policy, stream: Stream) -> None:
    folder = run / "checkpoints" / f"step-{step}"
    state = {"step": step, "position": stream.position, "problems": stream.fingerprint, "ranks": ranks.count()}
    state["zero_stage"] = policy.zero_stage
    with writing(folder) as scratch:
        policy.save_state(scratch)
        ranks.on_first(lambda: storage.write_json(scratch / "state.json", state))
    if ranks.rank() == 0:
        for old in _saved(run)[: -policy.recipe.keep_checkpoints]:
            storage.discard(old)
        for leftover in run.glob("checkpoints/.*.partial"):
            shutil.rmtree(leftover)


def zero_stage(run: Path, recipe: Recipe) -> int | None:
    """That of the newest checkpoint, which no other stage can load."""
    saved = ranks.on_first(lambda: _saved(run))
    if not saved:
        return None
    return int(
        migrations.checkpoint_state(storage.read_json(saved[-1] / "state.json"), recipe.zero_stage)["zero_stage"]
    )


def restore(run: Path, policy: Policy, stream: Stream) -> int:
    """Loads the newest checkpoint, and gives its step; 0 if there is none."""
    if not (saved := ranks.on_first(lambda: _saved(run))):
        return 0
    state = storage.read_json(saved[-1] / "state.json")
    if state["ranks"] != ranks.count():
        raise UserError(
            f"{saved[-1]} was saved by {state['ranks']} ranks; resume it with as many, not {ranks.count()}."
        )
    if state["problems"] != stream.fingerprint:
        raise UserError(f"The problems in {policy.recipe.data} have changed since {saved[-1]} was saved; restore them.")
    policy.load_state(saved[-1])
    stream.position = state["position"]
    return int(state["step"])
