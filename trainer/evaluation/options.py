"""These are the keys of `tepo eval`."""

import contextlib
import warnings
from pathlib import Path
from typing import Any

from pydantic import Field

from .. import arguments, recipes, settings, storage
from ..errors import UserError
from ..settings import Count, NonNegative, Settings
from .benchmarks import BENCHMARKS


class EvalOptions(Settings):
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


def _warn_of_another_prompt_format(model: str) -> None:
    """Warns if the model is from a run whose recipe has a prompt format."""
    folder = Path(model).expanduser()
    is_a_checkpoint = storage.is_a_checkpoint(folder)
    run = folder.parent.parent if is_a_checkpoint else folder.parent
    is_what_a_run_saves = is_a_checkpoint or (folder.name in ("model", "adapter") and folder.is_dir())
    if not is_what_a_run_saves or not (run / "metrics.jsonl").exists():
        return
    recipe = run / "recipe.yaml"
    with contextlib.suppress(UserError):  # Another program may have a file of that name.
        if any(_prompt_format(recipe).values()):
            warnings.warn(f"{model} was trained on another prompt format; to use it, add {recipe}.", stacklevel=2)


def resolve(model: str, words: list[str]) -> EvalOptions:
    """Applies the prompt formats of a command's recipes in order, and then its `key=value` overrides."""
    values: dict[str, Any] = {"model": model}
    for word in words:
        if "=" in word:
            continue
        if word not in recipes.BUILT_IN and not word.lower().endswith((".yaml", ".yml")):
            raise UserError(f"{word} is neither key=value nor a recipe; for a problem file, write data={word}.")
        values |= _prompt_format(word, (*settings.PROMPT_KEYS, *settings.RECORDED_CHOICES))
    values |= arguments.overrides(word for word in words if "=" in word)

    if values.keys().isdisjoint(settings.PROMPT_KEYS):
        _warn_of_another_prompt_format(model)
    return arguments.build(EvalOptions, values)
