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
_BETA_IS_NO_KL_WEIGHT = ("max_entropy", "kl_cov")


def _saved_values(output_dir: str | None) -> dict[str, Any]:
    saved = Path(output_dir or "", "recipe.yaml").expanduser()
    if not output_dir or not saved.is_file():
        raise UserError(f"resume needs the output_dir of a run, and there is no {saved}.")
    return read_run(saved.parent)


def _overridden(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """A beta that was set for another purpose must not turn into the weight of a KL term."""
    before = earlier.get("objective")
    after = str(later.get("objective", before)).lower()
    if before in _BETA_IS_NO_KL_WEIGHT and after not in (*_BETA_IS_NO_KL_WEIGHT, "kl"):
        earlier = earlier | {"beta": None}
    return earlier | later


def _with_a_recipe(values: dict[str, Any], name: str) -> dict[str, Any]:
    recipe = read(name)
    replaced = values.get("objective")
    if name in BUILT_IN and replaced not in (None, recipe.get("objective", replaced)):
        advice = f" To add a KL term to {replaced}, set beta instead." if name == "kl" else ""
        warnings.warn(f"A run has one objective, so {name} takes the place of {replaced}.{advice}", stacklevel=2)
    return _overridden(values, recipe)


def resolve(words: list[str]) -> tuple[Recipe, bool]:
    """Applies a command's recipes in order, and then its `key=value` overrides.

    It also returns `resume`, which is about one start of a run and is not saved.
    """
    values: dict[str, Any] = {}
    for word in words:
        if not _KEY_AND_VALUE.match(word):
            values = _with_a_recipe(values, word)
    values = _overridden(values, arguments.overrides(filter(_KEY_AND_VALUE.match, words)))

    resume = str(values.pop("resume", False)).lower()
    if resume not in ("true", "false"):
        raise UserError(f"resume is {resume!r}; set resume=true, and name the run by output_dir.")
    if resume == "true":
        values = _saved_values(values.get("output_dir")) | values
    elif values.get("model") is None and values.get("data") in (None, ADDITION):
        values = read(ADDITION) | values
    return arguments.build(Recipe, values), resume == "true"
