"""The keys of `tepo eval`."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

from pydantic import Field

from .. import recipes, settings
from ..errors import UserError
from ..settings import Count, NonNegative, Settings
from .benchmarks import BENCHMARKS


class Options(Settings):
    data: list[str] = Field(default_factory=lambda: list(BENCHMARKS), min_length=1)
    """Benchmark names, problem files or hub data sets, with commas between."""
    data_dir: str | None = None
    """Read the benchmarks from files in this folder, and not from the hub."""
    limit: Count | None = None
    """Only the first problems of each set."""
    samples: Count | None = None
    """Responses to each problem. By default the paper's: 32 for AIME and AMC, else 1."""
    temperature: NonNegative | None = None
    """By default 0.6 for several samples, and greedy for one."""
    max_prompt_tokens: Count = 4096
    """A longer prompt is reported, and counts as wrong."""
    max_response_tokens: Count = 8192
    """A response also ends where the model's context does."""
    regrade: bool = False
    """Judge the responses saved in output_dir again, with no model."""


def _prompt_format(recipe: str | Path, keys: tuple[str, ...] = settings.PROMPT_KEYS) -> dict[str, Any]:
    return {key: value for key, value in recipes.read(recipe).items() if key in keys}


def resolve(model: str, arguments: list[str]) -> Options:
    """The prompt formats of recipes in order, then `key=value` overrides."""
    values: dict[str, Any] = {"model": model}
    for name in (argument for argument in arguments if "=" not in argument):
        if name not in recipes.BUILT_IN and not name.lower().endswith((".yaml", ".yml")):
            raise UserError(f"{name} is neither key=value nor a recipe; for a problem file, write data={name}.")
        values |= _prompt_format(name, (*settings.PROMPT_KEYS, *settings.RECORDED_CHOICES))
    values |= settings.overrides(argument for argument in arguments if "=" in argument)
    folder = Path(model).expanduser()
    trained = folder.parent / "recipe.yaml"
    of_a_run = folder.name in ("model", "adapter") and folder.is_dir() and trained.with_name("metrics.jsonl").exists()
    with contextlib.suppress(UserError):  # another program's file of that name
        if of_a_run and values.keys().isdisjoint(settings.PROMPT_KEYS) and any(_prompt_format(trained).values()):
            warnings.warn(f"{model} was trained on another prompt format; to use it, add {trained}.", stacklevel=2)
    return settings.build(Options, values)
