"""A run's curves can be watched in TensorBoard, and in Weights & Biases if the recipe asks for that."""

import uuid
from importlib.util import find_spec
from pathlib import Path
from typing import Protocol, TypedDict

from ... import storage
from ...errors import UserError
from ...recipes import Recipe


class LoggedSample(TypedDict):
    """This is a row of samples.jsonl."""

    step: int
    prompt: str
    answer: str
    response: str
    reward: float


class Board(Protocol):
    def write(self, step: int, metrics: dict[str, float], samples: list[LoggedSample]) -> None: ...

    def close(self) -> None: ...


class TensorBoard:
    def __init__(self, folder: Path, first_step: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.writer = SummaryWriter(str(folder / "tensorboard"), purge_step=first_step)

    def write(self, step: int, metrics: dict[str, float], samples: list[LoggedSample]) -> None:
        for name, value in metrics.items():
            self.writer.add_scalar(name, value, step)
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()


class WeightsAndBiases:
    """The folder keeps the run's id, so every resume goes on with one run."""

    def __init__(self, folder: Path, recipe: Recipe) -> None:
        import wandb

        record = folder / "wandb.json"
        if not record.exists():
            storage.write_json(record, {"id": uuid.uuid4().hex[:12]})
        try:
            self.run = wandb.init(
                project=recipe.wandb_project,
                id=storage.read_json(record)["id"],
                name=folder.name,
                resume="allow",
                dir=folder,
                config=recipe.model_dump(),
            )
        except wandb.Error as error:
            raise UserError(f"Weights & Biases did not start ({error}); log in, or set wandb_project=null.") from None
        self.run.define_metric("*", step_metric="step")  # Its own counter cannot go back, as a resumed run does.

    def write(self, step: int, metrics: dict[str, float], samples: list[LoggedSample]) -> None:
        import wandb

        entry: dict[str, object] = {"step": step, **metrics}
        if samples:
            entry["samples"] = wandb.Table([*samples[0]], [[*sample.values()] for sample in samples])
        self.run.log(entry)

    def close(self) -> None:
        self.run.finish()


def check(recipe: Recipe) -> None:
    if recipe.wandb_project and not find_spec("wandb"):
        raise UserError("wandb_project is set, but wandb is not installed; install the [wandb] extra.")


def create(folder: Path, first_step: int, recipe: Recipe) -> list[Board]:
    boards: list[Board] = [WeightsAndBiases(folder, recipe)] if recipe.wandb_project else []
    return [*boards, TensorBoard(folder, first_step)]
