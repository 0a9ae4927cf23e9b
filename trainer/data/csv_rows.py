"""This module reads the rows of a file whose cells have a delimiter between them."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..errors import UserError
from .cells import Rows
from .problem import Columns

_DELIMITERS = "\t;,|"
_HEADER_WITHIN = 50  # rows
_ROUNDED = {re.compile(r"-?\d[.,]\d+E\+\d\d+"): "a long integer that a spreadsheet rounded"}
_DECIMAL_COMMA = {re.compile(r"-?\d+,\d+"): "a decimal comma, which the grader takes for a list or for thousands"}


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


def read(path: Path, text: str, columns: Columns) -> Rows:
    if not text.strip():
        return
    header = _header(path, text, columns)
    names = header.names
    read_names = list(filter(columns.reads, names))
    for name in read_names:
        if names.count(name) > 1:
            raise UserError(f"{path}, line {header.line}: two columns are called {name!r}; rename one.")

    width = max(number for number, name in enumerate(names, 1) if name)
    unvoiced_doubts = dict(_ROUNDED) if header.delimiter == "," else _ROUNDED | _DECIMAL_COMMA
    for line, cells in _cells_below(path, text, header):
        if "".join(cells[width:]).strip():
            raise UserError(
                f"{path}, line {line}: {len(cells)} cells under {width} names; "
                f"quote any that holds {header.delimiter!r}."
            )
        if [cell.strip() for cell in cells] == names:  # Files were joined end to end.
            continue

        row = dict(itertools.zip_longest(names[:width], cells[:width]))
        for name, pattern in itertools.product(read_names, list(unvoiced_doubts)):
            if pattern in unvoiced_doubts and pattern.fullmatch(row[name] or ""):
                doubt = f"{row[name]} is kept as written, but looks like {unvoiced_doubts.pop(pattern)}"
                warnings.warn(f"{path}, line {line}: {doubt}.", stacklevel=2)
        yield f"line {line}", row


def _header(path: Path, text: str, columns: Columns) -> _Header:
    """Finds the first line that names both columns. What lies above it is a title."""
    lines = itertools.islice(io.StringIO(text[: 1 << 16], newline=""), _HEADER_WITHIN)
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if columns.fit(names):
                return _Header(number, delimiter, [name.strip() for name in names])
    raise UserError(
        f"{path} starts {text.strip()[:60]!r}, and none of its first {_HEADER_WITHIN} lines names both a prompt "
        f"({', '.join(columns.prompts)}) and an answer ({', '.join(columns.answers)}); "
        "add a header, or set prompt_column and answer_column."
    )


def _cells_below(path: Path, text: str, header: _Header) -> Iterator[tuple[int, list[str]]]:
    """Yields each row's cells, with the line on which it starts."""
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))  # A column that is not read may be of any length.
    lines = itertools.islice(io.StringIO(text.rstrip("\x1a"), newline=""), header.line, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    line = header.line + 1
    try:
        for cells in reader:
            yield line, cells
            line = header.line + reader.line_num + 1
    except csv.Error as error:
        raise UserError(f'{path}, line {line}: {error}; quote the whole cell, and double each " inside it.') from None
