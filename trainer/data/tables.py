"""The rows of each file format, as `(place, {column: value})`. Numbers in text files stay text."""

import csv
import io
import itertools
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..errors import UserError
from .cells import Number
from .decoding import read_text
from .problem import Columns

Rows = Iterator[tuple[str, dict[str, Any]]]

_ARROW = (b"ARROW1", b"\xff\xff\xff\xff")  # its file format, and the stream that `datasets` writes
_HEADER_WITHIN = 50  # rows
_BETWEEN_VALUES = re.compile(r"[\s\ufeff\x1a]*")
_ROUNDED = re.compile(r"-?\d[.,]\d+E\+\d\d+"), "a long integer that a spreadsheet rounded"
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+"), "a decimal comma, which the grader takes for a list or for thousands"


def read_file(path: Path, columns: Columns, encoding: str | None) -> Rows:
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"version https://git-lfs"):
        raise UserError(f"{path} is a Git LFS pointer, and not the data; fetch that with `git lfs pull`.")
    if head.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return _parquet(path)
    if head.startswith(_ARROW):
        return _numbered(_arrow(path))
    text = read_text(path, encoding)
    named_json = path.suffix.lower() in (".json", ".jsonl", ".ndjson")
    return _json(path, text) if named_json or re.match(r'[\s\[]*\{\s*"', text) else _delimited(path, text, columns)


def read_hub(name: str, subset: str | None, split: str | None) -> Rows:
    import datasets

    try:
        found = datasets.load_dataset(name, subset, split=split)
    except Exception as error:  # the hub's client has no common error class
        if splits := re.search(r"Unknown split.*one of \[(.*)\]", str(error)):
            raise UserError(f"{name} has no split {split}; it has {splits[1]}.") from None
        raise UserError(f"{name} is neither a file nor a data set that loads: {error}") from None
    if isinstance(found, dict):
        if len(found) > 1:
            example = ":".join(filter(None, [name, subset, next(iter(found))]))
            raise UserError(f"{name} has the splits {', '.join(found)}; name one, as in {example}.")
        (found,) = found.values()
    return _numbered(found)


def _contents(folder: Path) -> str:
    names = sorted(entry.name + "/" * entry.is_dir() for entry in folder.iterdir() if not entry.name.startswith("."))
    more = f", and {len(names) - 10:,} more" if len(names) > 10 else ""
    return f"It has {', '.join(names[:10])}{more}." if names else "It is empty."


def read_saved(folder: Path) -> Rows:
    """Reads what `datasets` writes with `save_to_disk`."""
    import datasets

    try:
        saved = datasets.load_from_disk(str(folder))
    except (OSError, ValueError, KeyError) as error:
        raise UserError(f"{folder} is a folder; name a file in it. {_contents(folder)} ({error})") from None
    if not isinstance(saved, dict):
        return _numbered(saved.with_format(None))
    if len(saved) != 1:
        example = folder / next(iter(saved), "train")
        raise UserError(f"{folder} has the splits ({', '.join(sorted(saved))}); name one, as in {example}.")
    return _numbered(next(iter(saved.values())).with_format(None))


def _numbered(rows: Iterable[dict[str, Any]]) -> Rows:
    return ((f"row {number}", row) for number, row in enumerate(rows, 1))


def _arrow(path: Path) -> Iterator[dict[str, Any]]:
    import pyarrow

    try:
        with pyarrow.memory_map(str(path)) as file:
            reader = pyarrow.ipc.open_file if file.read_at(6, 0) == _ARROW[0] else pyarrow.ipc.open_stream
            yield from (row for batch in reader(file).read_all().to_batches(1024) for row in batch.to_pylist())
    except (pyarrow.ArrowException, OSError) as error:
        raise UserError(f"{path} is not a whole Arrow file: {error}") from None


def _parquet(path: Path) -> Rows:
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            yield from _numbered(row for batch in file.iter_batches(1024) for row in batch.to_pylist())
    except (pyarrow.ArrowException, OSError) as error:
        raise UserError(f"{path} is not a whole Parquet file: {error}") from None


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if repeated := [key for key, value in pairs if found[key] is not value and found[key] != value]:
        raise ValueError(f"the key {repeated[0]!r} has two values")
    return found


def _json_values(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    """Each top-level value with its line: one for JSON, and many for JSONL."""
    decoder = json.JSONDecoder(
        parse_int=Number,
        parse_float=Number,
        parse_constant=lambda word: None if word == "NaN" else Number(word),
        object_pairs_hook=_object,
    )
    start, end, line = 0, 0, 1
    while (gap := _BETWEEN_VALUES.match(text, end)) and gap.end() < len(text):
        start, line = gap.end(), line + text.count("\n", start, gap.end())
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise UserError(f"{path}, line {error.lineno}, column {error.colno}: not JSON ({error.msg}).") from None
        except (ValueError, RecursionError) as error:
            raise UserError(f"{path}, line {line}: {error}.") from None
        yield line, value


def _records(path: Path, value: Any) -> list[Any] | None:
    """The rows of a JSON value that holds many: a list, a list under one key, or pandas' table of columns."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else None
    lists = {key: v for key, v in value.items() if v and isinstance(v, list) and isinstance(v[0], dict)}
    lists = {key: rows for key, rows in lists.items() if "role" not in rows[0] and "from" not in rows[0]}
    lists.pop("tools", None)
    if len(lists) > 1:
        raise UserError(f"{path} has several lists of rows ({', '.join(lists)}); keep one in each file.")
    if lists:
        return next(iter(lists.values()))
    if value and all(isinstance(column, dict) and all(map(str.isdigit, column)) for column in value.values()):
        keys = dict.fromkeys(key for column in value.values() for key in column)
        return [{name: column.get(key) for name, column in value.items()} for key in keys]
    return None


def _json(path: Path, text: str) -> Rows:
    values = _json_values(path, text)
    first = list(itertools.islice(values, 2))
    rows = ((f"line {line}", value) for line, value in itertools.chain(first, values))
    if len(first) == 1 and (records := _records(path, first[0][1])) is not None:
        rows = ((f"row {number}", record) for number, record in enumerate(records, 1))
    for place, row in rows:
        if isinstance(row, list) and row and all(isinstance(turn, dict) and "from" in turn for turn in row):
            row = {"conversations": row}
        if not isinstance(row, dict | None):
            raise UserError(f"{path}, {place}: {str(row)[:40]!r} is not an object with a prompt and an answer.")
        yield place, row or {}


def _header(path: Path, text: str, columns: Columns) -> tuple[int, str, list[str]]:
    """The first line that names both columns, with its delimiter and names. What lies above it is a title."""
    lines = list(itertools.islice(io.StringIO(text[: 1 << 16], newline=""), _HEADER_WITHIN))
    for (number, line), delimiter in itertools.product(enumerate(lines, 1), "\t;,|"):
        names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        if columns.fit(names):
            return number, delimiter, [name.strip() for name in names]
    raise UserError(
        f"{path} starts {text.strip()[:60]!r}, and none of its first {_HEADER_WITHIN} lines names both a prompt "
        f"({', '.join(columns.prompts)}) and an answer ({', '.join(columns.answers)}); "
        "add a header, or set prompt_column and answer_column."
    )


def _split(path: Path, text: str, skip: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))  # an unread column may pass a problem's limit
    lines = itertools.islice(io.StringIO(text.rstrip("\x1a"), newline=""), skip, None)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True), skip + 1
    try:
        for cells in reader:
            yield line, cells
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise UserError(f'{path}, line {line}: {error}; quote the whole cell, and double each " inside it.') from None


def _delimited(path: Path, text: str, columns: Columns) -> Rows:
    if not text.strip():
        return
    skip, delimiter, names = _header(path, text, columns)
    if repeated := [name for name in names if names.count(name) > 1 and columns.reads(name)]:
        raise UserError(f"{path}, line {skip}: two columns are called {repeated[0]!r}; rename one.")
    width = max(index for index, name in enumerate(names, 1) if name)
    doubts = dict([_ROUNDED] if delimiter == "," else [_ROUNDED, _DECIMAL_COMMA])  # each is voiced once
    for line, cells in _split(path, text, skip, delimiter):
        if "".join(cells[width:]).strip():
            raise UserError(
                f"{path}, line {line}: {len(cells)} cells under {width} names; quote any that holds {delimiter!r}."
            )
        if [cell.strip() for cell in cells] == names:  # files joined end to end
            continue
        row = dict(itertools.zip_longest(names[:width], cells[:width]))
        for (name, cell), pattern in itertools.product(row.items(), list(doubts)):
            if cell and pattern.fullmatch(cell) and columns.reads(name) and (doubt := doubts.pop(pattern, None)):
                warnings.warn(f"{path}, line {line}: {cell} is kept as written, but looks like {doubt}.", stacklevel=2)
        yield f"line {line}", row
