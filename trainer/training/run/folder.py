"""This module chooses a run's folder, and makes sure that the run may use it."""

import contextlib
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from ... import arguments, ranks, recipes, storage
from ...errors import UserError
from ...recipes import Recipe
from . import checkpoints

SHARING_SECONDS = 10  # for a new file to show on a network's other machines

# A resumed run may change these keys, since none of them alters the objective, the data or the optimiser's state.
_MAY_CHANGE = {
    *("steps", "output_dir", "eval_every", "save_every", "keep_checkpoints", "max_sampling_rounds", "max_sampler_gap"),
    *("sampler", "sampler_batch_size", "vllm_memory_share", "microbatch_tokens", "gradient_checkpointing", "pack"),
    *("vllm_tensor_parallel", "reward_workers", "wandb_project", "max_logits_bytes", "max_layer_tokens"),
    "encoding",  # The checkpoint's fingerprint shows whether the problems stay the same.
}


def choose(recipe: Recipe, resume: bool) -> Path:
    folder = Path(recipe.output_dir or f"runs/{recipe.objective}-{time.strftime('%Y%m%d-%H%M%S')}")
    if resume:
        _check_that_it_can_go_on(folder, recipe)
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder} is not empty; choose another output_dir, or continue its run with resume=true.")
    return folder


def _check_that_it_can_go_on(folder: Path, recipe: Recipe) -> None:
    saved = arguments.build(Recipe, recipes.read_run(folder))
    given = recipe.model_dump()
    for key, value in saved.model_dump(exclude=_MAY_CHANGE).items():
        if given[key] != value:
            raise UserError(f"{key} is {given[key]!r}, but {folder} was started with {value!r}.")

    saved_checkpoints = checkpoints.oldest_first(folder)
    steps_done = checkpoints.read_state(saved_checkpoints[-1], recipe).step if saved_checkpoints else 0
    if recipe.steps < steps_done:
        raise UserError(f"steps is {recipe.steps}, but {folder} has already done {steps_done}, and cannot go back.")
    if (folder / "model").exists() and not saved_checkpoints:
        raise UserError(f"{folder} has finished, and has no checkpoint; start a new run with model={folder}/model.")


def _check_shared(folder: Path) -> None:
    """Every rank saves its own part of a checkpoint, and rank 0 alone makes the checkpoint whole."""
    mark = ranks.on_first(lambda: folder / f".{uuid.uuid4().hex}")
    ranks.on_first(mark.touch)
    deadline = time.monotonic() + SHARING_SECONDS
    while not mark.exists() and time.monotonic() < deadline:
        time.sleep(0.1)
    seen = ranks.gather(mark.exists())
    ranks.on_first(mark.unlink)
    if not all(seen):
        raise UserError(
            f"Rank {seen.index(False)} does not see the files that rank 0 writes in {folder}, so a checkpoint could "
            "not be resumed; set output_dir to a folder on a file system that all nodes share."
        )


@contextlib.contextmanager
def claimed(folder: Path, recipe: Recipe) -> Iterator[None]:
    """A new run that fails before its first measurement leaves nothing, so that the mended command can run."""
    with contextlib.ExitStack() as stack:
        ranks.on_first(lambda: stack.enter_context(storage.locked(folder)))
        _check_shared(folder)
        ranks.on_first(lambda: recipes.write(recipe, folder / "recipe.yaml"))
        try:
            yield
        except Exception:
            if ranks.rank() == 0 and [path.name for path in folder.iterdir()] == ["recipe.yaml"]:
                (folder / "recipe.yaml").unlink()
            raise
