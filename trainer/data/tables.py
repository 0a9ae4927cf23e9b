"""This module reads the rows of a file, a saved data set or a data set on the hub."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import UserError
from . import csv_rows, json_rows
from .cells import Row, Rows
from .decoding import read_text
from .problem import Columns

_ARROW_FILE = b"ARROW1"
_ARROW_STREAM = b"\xff\xff\xff\xff"  # `datasets` writes this kind.


def read_file(path: Path, columns: Columns, encoding: str | None) -> Rows:
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"version https://git-lfs"):
        raise UserError(f"{path} is a Git LFS pointer, and not the data; fetch that with `git lfs pull`.")
    if head.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        return _parquet(path)
    if head.startswith((_ARROW_FILE, _ARROW_STREAM)):
        return _numbered(_arrow(path))
    text = read_text(path, encoding)
    is_json = path.suffix.lower() in (".json", ".jsonl", ".ndjson") or re.match(r'[\s\[]*\{\s*"', text)
    return json_rows.read(path, text) if is_json else csv_rows.read(path, text, columns)


def read_hub(name: str, subset: str | None, split: str | None) -> Rows:
    import datasets

    try:
        loaded = datasets.load_dataset(name, subset, split=split)
    except Exception as error:  # The hub's client has no common class of errors.
        splits = re.search(r"Unknown split.*one of \[(.*)\]", str(error))
        if splits:
            raise UserError(f"{name} has no split {split}; it has {splits[1]}.") from None
        raise UserError(f"{name} is neither a file nor a data set that loads: {error}") from None
    if isinstance(loaded, dict):
        if len(loaded) > 1:
            example = ":".join(filter(None, [name, subset, next(iter(loaded))]))
            raise UserError(f"{name} has the splits {', '.join(loaded)}; name one, as in {example}.")
        (loaded,) = loaded.values()
    return _numbered(loaded)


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
        raise UserError(
            f"{folder} is a folder; name a file in it, since it does not load as a saved data set "
            f"({error}). {_contents(folder)}"
        ) from None
    if not isinstance(saved, dict):
        return _numbered(saved.with_format(None))
    if len(saved) != 1:
        example = folder / next(iter(saved), "train")
        raise UserError(f"{folder} has the splits ({', '.join(sorted(saved))}); name one, as in {example}.")
    return _numbered(next(iter(saved.values())).with_format(None))


def _numbered(rows: Iterable[Row]) -> Rows:
    return ((f"row {number}", row) for number, row in enumerate(rows, 1))


def _arrow(path: Path) -> Iterator[Row]:
    import pyarrow

    try:
        with pyarrow.memory_map(str(path)) as file:
            reader = pyarrow.ipc.open_file if file.read_at(6, 0) == _ARROW_FILE else pyarrow.ipc.open_stream
            for batch in reader(file).read_all().to_batches(1024):
                yield from batch.to_pylist()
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
