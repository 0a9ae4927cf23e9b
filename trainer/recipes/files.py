"""This module reads and writes recipes as YAML files."""

import re
from pathlib import Path
from typing import Any

import yaml

from .. import arguments, migrations, storage
from ..data.decoding import read_text
from ..errors import UserError
from .keys import Recipe

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}

_SPACE = r"[^\S\r\n]"
_SPACES_OF_THE_LAYOUT = re.compile(
    rf"(?m)^{_SPACE}*(?:-{_SPACE}+)?"  # an indent, and a list's dash
    rf"|(?<=\w){_SPACE}*:{_SPACE}+"  # around a key's colon
    rf"|(?<=,){_SPACE}+(?=\w+:)"  # before the next key of a mapping in braces
    rf"|{_SPACE}+(?=#|\r?$)"  # before a comment, or at the end of a line
)
_NO_BREAK_SPACES = re.compile("[\u00a0\u2007\u202f]")


class _LoaderWithoutRepeats(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise yaml.YAMLError(f"it sets {key} twice")
        return super().construct_mapping(node, deep)


def _with_plain_spaces(text: str) -> str:
    """A recipe pasted from a page has no-break spaces where YAML needs plain ones. Those within a text stay."""
    return _SPACES_OF_THE_LAYOUT.sub(lambda spaces: _NO_BREAK_SPACES.sub(" ", spaces[0]), text)


def read(name: str | Path) -> dict[str, Any]:
    """Returns the keys of a built-in recipe or a YAML file."""
    path = BUILT_IN.get(str(name)) or Path(name).expanduser()
    if not path.is_file():
        raise UserError(f"{name} is neither a file nor a built-in recipe. {arguments.suggestion(str(name), BUILT_IN)}")
    try:
        values = yaml.load(_with_plain_spaces(read_text(path)), _LoaderWithoutRepeats)
    except yaml.YAMLError as error:
        raise UserError(f"{path} is not a valid recipe: {error}") from None
    if not isinstance(values, dict):
        raise UserError(f"{path} is not a recipe: it must hold lines of `key: value`.")
    storage.check_format(values.pop("format", storage.FORMAT), path)
    return values


def read_run(folder: Path) -> dict[str, Any]:
    """Returns the keys with which the run in this folder goes on."""
    path = folder / "recipe.yaml"
    return migrations.settings(read(path), path)


def write(recipe: Recipe, path: Path) -> None:
    storage.write_text(path, yaml.safe_dump({"format": storage.FORMAT, **recipe.model_dump()}, sort_keys=False))
