"""Where a run's curves can be watched: TensorBoard always, and Weights & Biases if the recipe asks."""

import uuid
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from ... import storage
from ...errors import UserError
from ...recipes import Recipe


class TensorBoard:
    def __init__(self, folder: Path, first_step: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.writer = SummaryWriter(str(folder / "tensorboard"), purge_step=first_step)

    def write(self, step: int, metrics: dict[str, float], samples: list[dict[str, Any]]) -> None:
        for name, value in metrics.items():
            self.writer.add_scalar(name, value, step)
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()


class WeightsAndBiases:
    """The folder keeps the run's id, so every resume goes on with one run."""

    def __init__(self, folder: Path, recipe: Recipe) -> None:
        import wandb

        if not (record := folder / "wandb.json").exists():
            storage.write_json(record, {"id": uuid.uuid4().hex[:12]})
        identity = {"project": recipe.wandb_project, "id": storage.read_json(record)["id"], "name": folder.name}
        try:
            self.run = wandb.init(**identity, resume="allow", dir=folder, config=recipe.model_dump())
        except wandb.Error as error:
            raise UserError(f"Weights & Biases did not start ({error}); log in, or set wandb_project=null.") from None
        self.run.define_metric("*", step_metric="step")  # its own counter cannot go back, as a resumed run does
        self.table = wandb.Table

    def write(self, step: int, metrics: dict[str, float], samples: list[dict[str, Any]]) -> None:
        table = {"samples": self.table(list(samples[0]), [list(row.values()) for row in samples])} if samples else {}
        self.run.log({"step": step, **metrics, **table})

    def close(self) -> None:
        self.run.finish()


def check(recipe: Recipe) -> None:
    if recipe.wandb_project and not find_spec("wandb"):
        raise UserError("wandb_project is set, but wandb is not installed; install the [wandb] extra.")


def create(folder: Path, first_step: int, recipe: Recipe) -> list[Any]:
    return [*([WeightsAndBiases(folder, recipe)] if recipe.wandb_project else []), TensorBoard(folder, first_step)]
