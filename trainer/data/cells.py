"""This module reads single cells: their names, their text, and the lists and dicts that a file stores as text."""

import ast
import contextlib
import functools
import json
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..errors import UserError

MAX_CHARACTERS = 100_000  # of a prompt or an answer; the longest in the paper's data sets has under 10,000
_MAX_STORED_CHARACTERS = 10 * MAX_CHARACTERS  # of a list or a dict, with its keys and its escapes

# This matches a quoted text, a closing brace or a digit, and then the space before the next member, if there is one.
_END_OF_A_MEMBER = re.compile(r"""('(?:[^'\\]|\\.)*'?|"(?:[^"\\]|\\.)*"?|[}\d])(\s+(?=['"{\d]))?""")


Row = dict[str, Any]
Rows = Iterator[tuple[str, Row]]  # Each comes with its place in the file, such as "line 7".


class Cell(NamedTuple):
    name: str  # A nested field's name has dots.
    value: Any


class Number(str):
    """A number in a JSON file. It stays text, so that an answer keeps its digits."""


@functools.lru_cache(1024)
def name_key(name: str) -> str:
    """Returns a key that is equal for names that differ only in letter case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name).casefold()


def is_blank(value: Any) -> bool:
    if isinstance(value, float):
        return math.isnan(value)
    return not value.strip() if isinstance(value, str) else value is None or value in ([], {})


def native(value: Any) -> Any:
    """Returns the value with real numbers in the place of each `Number`."""
    if isinstance(value, Number):
        return json.loads(value) if len(value) < 4000 else str(value)  # Python refuses longer integers
    if isinstance(value, dict):
        return {key: native(inner) for key, inner in value.items()}
    return list(map(native, value)) if isinstance(value, list) else value


def as_text(name: str, value: Any, strip: bool = True) -> str:
    """Returns the cell as text with Unix line ends, or raises an error that says why it is none."""
    if isinstance(value, bytes):
        raise UserError(f"{name!r} holds bytes, not text.")
    if isinstance(value, dict | list):
        raise UserError(f"{name!r} is nested, not text; name the field inside it, as in '{name}.text'.")
    text = str(value)
    if len(text) > MAX_CHARACTERS:
        raise UserError(f"{name!r} has {len(text):,} characters, over the limit of {MAX_CHARACTERS:,}.")
    broken = re.search("[\0\ud800-\udfff]", text)
    if broken:
        raise UserError(f"{name!r} holds {broken[0]!r}, which is not a character of text.")
    text = re.sub(r"\r+\n?", "\n", text)
    return text.strip() if strip else text


class _WithoutArrays(ast.NodeTransformer):
    """Turns NumPy's `array([...], dtype=object)` into the list inside it."""

    def visit_Call(self, node: ast.Call) -> Any:
        is_an_array = isinstance(node.func, ast.Name) and node.func.id == "array" and node.args
        return self.visit(node.args[0]) if is_an_array else node


def parsed(text: str) -> Any:
    """Returns the list or the dict that JSON, Python or pandas wrote as this text, or None. Nothing is executed."""
    if len(text) > _MAX_STORED_CHARACTERS:
        return None
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(text, parse_int=Number, parse_float=Number, strict=False)

    # pandas writes an array's members without commas.
    with_commas = _END_OF_A_MEMBER.sub(lambda end: end[1] + ", " if end[2] else end[0], text.strip())
    with (
        contextlib.suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # of escapes that Python does not know
        return ast.literal_eval(_WithoutArrays().visit(ast.parse(with_commas, mode="eval")))
    return None


def members(value: Any) -> list[Any]:
    """Returns those of a list, or of the text that JSON or Python writes for a list of strings."""
    if isinstance(value, str) and re.match(r"""\[\s*["']""", value) and len(value) <= MAX_CHARACTERS:
        value = parsed(value)
    return value if isinstance(value, list) else []


def cells_named(row: Row, names: tuple[str, ...]) -> list[Cell]:
    """Returns the cells that have those names and are not blank, in the names' order. Nested fields count too."""
    names_a_member = any(re.search(r"\.\d", name) for name in names)
    parent_keys = {name_key(name.partition(".")[0]) for name in names if "." in name}

    cells = [Cell(name, value) for name, value in row.items()]
    for name, value in cells:  # The list grows as we go, so fields at any depth are reached.
        if isinstance(value, str) and value.startswith("{") and name_key(name) in parent_keys:
            value = parsed(value)
        if isinstance(value, dict):
            cells += [Cell(f"{name}.{field}", inner) for field, inner in value.items()]
        elif names_a_member:
            cells += [Cell(f"{name}.{index}", inner) for index, inner in enumerate(members(value))]

    keys = list(map(name_key, names))
    named = [cell for cell in cells if name_key(cell.name) in keys and not is_blank(cell.value)]
    return sorted(named, key=lambda cell: keys.index(name_key(cell.name)))
