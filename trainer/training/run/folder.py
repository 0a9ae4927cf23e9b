"""A run's folder: its recipe, and the logs that grow step by step."""

import contextlib
import math
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ... import ranks, recipes, settings, storage
from ...errors import UserError
from ...recipes import Recipe
from ...responses import Group
from . import boards

GROUPS_SHOWN = 2  # a step
SHARING_SECONDS = 10  # for a new file to show on a network's other machines

# What a resumed run may change: none of it alters the objective, the data or the optimiser's state.
_MAY_CHANGE = {
    *("steps", "output_dir", "eval_every", "save_every", "keep_checkpoints", "max_sampling_rounds", "max_sampler_gap"),
    *("sampler", "sampler_batch_size", "vllm_memory_share", "microbatch_tokens", "gradient_checkpointing", "pack"),
    *("vllm_tensor_parallel", "reward_workers", "wandb_project", "max_logits_bytes", "max_layer_tokens"),
    "encoding",  # The checkpoint's fingerprint shows whether the problems stay the same.
}


def choose(recipe: Recipe, resume: bool) -> Path:
    folder = Path(recipe.output_dir or f"runs/{recipe.objective}-{time.strftime('%Y%m%d-%H%M%S')}")
    if resume:
        saved = settings.build(Recipe, recipes.read_run(folder))
        given = recipe.model_dump()
        for key, value in saved.model_dump(exclude=_MAY_CHANGE).items():
            if given[key] != value:
                raise UserError(f"{key} is {given[key]!r}, but {folder} was started with {value!r}.")
        if (folder / "model").exists() and not any(folder.glob("checkpoints/step-*")):
            raise UserError(f"{folder} has finished, and has no checkpoint; start a new run with model={folder}/model.")
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder} is not empty; choose another output_dir, or continue its run with resume=true.")
    return folder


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


class Log:
    """Rank 0 writes. Opening it forgets every step from `first_step` on, which the run is about to repeat."""

    def __init__(self, folder: Path, first_step: int, recipe: Recipe) -> None:
        self.metrics, self.samples = folder / "metrics.jsonl", folder / "samples.jsonl"
        self.boards: list[Any] = []
        ranks.on_first(lambda: self.boards.extend(boards.create(folder, first_step, recipe)))
        for path in (self.metrics, self.samples) if self.boards else ():
            storage.write_rows(path, [row for row in storage.read_rows(path) if row["step"] < first_step])

    def write(self, step: int, metrics: dict[str, float], groups: list[Group]) -> None:
        if not self.boards:
            return
        metrics = {name: value for name, value in metrics.items() if math.isfinite(value)}  # JSON has no NaN
        storage.append_rows(self.metrics, [{"step": step, **metrics}])
        rows = []
        for problem, _, responses in groups[:GROUPS_SHOWN]:
            if not (responses := [response for response in responses if not math.isnan(response.score)]):
                continue
            best, worst = (pick(responses, key=lambda response: response.score) for pick in (max, min))
            for response in [best] if best is worst else [best, worst]:
                shown = {"prompt": problem.prompt, "answer": problem.answer, "response": response.text}
                rows.append({"step": step, **shown, "reward": response.score})
        storage.append_rows(self.samples, rows)
        for board in self.boards:
            board.write(step, metrics, rows)

    def close(self) -> None:
        for board in self.boards:
            board.close()
