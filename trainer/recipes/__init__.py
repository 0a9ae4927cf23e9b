"""A recipe is every setting of a training run. The built-in ones are the YAML files beside this one."""

import re
import warnings
from pathlib import Path
from typing import Any

from .. import arguments
from ..errors import UserError
from .files import BUILT_IN, read, read_run, write
from .keys import ADDITION, Recipe

__all__ = ["ADDITION", "BUILT_IN", "Recipe", "read", "read_run", "resolve", "write"]

_KEY_AND_VALUE = re.compile(r"[\w-]+=")


def _saved_values(output_dir: str | None) -> dict[str, Any]:
    saved = Path(output_dir or "", "recipe.yaml").expanduser()
    if not output_dir or not saved.is_file():
        raise UserError(f"resume needs the output_dir of a run, and there is no {saved}.")
    return read_run(saved.parent)


def _overridden(values: dict[str, Any], recipe: dict[str, Any], name: str) -> dict[str, Any]:
    if name in BUILT_IN and recipe.get("objective") and values.get("objective") not in (None, recipe["objective"]):
        replaced = values["objective"]
        warnings.warn(f"A run has one objective, so {name} takes the place of {replaced}.", stacklevel=2)
    return values | recipe


def resolve(words: list[str]) -> tuple[Recipe, bool]:
    """Applies a command's recipes in order, and then its `key=value` overrides.

    It also returns `resume`, which is about one start of a run and is not saved.
    """
    values: dict[str, Any] = {}
    for word in words:
        if not _KEY_AND_VALUE.match(word):
            values = _overridden(values, read(word), word)
    values |= arguments.overrides(filter(_KEY_AND_VALUE.match, words))

    resume = str(values.pop("resume", False)).lower()
    if resume not in ("true", "false"):
        raise UserError(f"resume is {resume!r}; set resume=true, and name the run by output_dir.")
    if resume == "true":
        values = _saved_values(values.get("output_dir")) | values
    elif values.get("model") is None and values.get("data") in (None, ADDITION):
        values = read(ADDITION) | values
    return arguments.build(Recipe, values), resume == "true"
