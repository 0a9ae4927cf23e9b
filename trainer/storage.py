"""This module writes files that a crash leaves whole, and records the version of their format."""

import contextlib
import fcntl
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from .errors import UserError

FORMAT = 1  # of recipes, run folders, checkpoints and evaluation folders
ENDING = "ending.json"  # It says how a run ended. One that is running, or was killed, has none.


def check_format(found: object, path: Path | str) -> None:
    if str(found) != str(FORMAT):
        raise UserError(f"{path} has format {found}, but this release reads format {FORMAT}; upgrade tepo-kernels.")


def is_a_checkpoint(folder: Path) -> bool:
    return (folder / "state.json").is_file() and (folder / "deepspeed").is_dir()


def partial(path: Path) -> Path:
    """Returns the place where `path` is written until it is whole."""
    return path.with_name(f".{path.name}.partial")


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(path: Path) -> None:
    """Moves `partial(path)`, a file or a folder, into place once all of it is on the disk."""
    for part in [*partial(path).rglob("*"), partial(path)]:
        _flush(part)
    if path.is_dir():
        discard(path)
    partial(path).replace(path)
    _flush(path.parent)


def discard(folder: Path) -> None:
    """Renames before it deletes, so that no half of a folder keeps the name."""
    doomed = partial(folder.with_name(f"old-{folder.name}"))
    shutil.rmtree(doomed, ignore_errors=True)
    shutil.rmtree(folder.rename(doomed))


def write_text(path: Path, text: str) -> None:
    partial(path).write_text(text, encoding="utf-8")
    publish(path)


def write_json(path: Path, record: Mapping[str, object]) -> None:
    write_text(path, json.dumps({"format": FORMAT, **record}, indent=1) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except ValueError as error:
        raise UserError(f"{path} is damaged: {error}.") from None
    check_format(record.pop("format", None), path)
    return record


def _lines(rows: Iterable[Mapping[str, object]]) -> str:
    return "".join(json.dumps(row) + "\n" for row in rows)


def write_rows(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    write_text(path, _lines(rows))


def append_rows(path: Path, rows: Iterable[Mapping[str, object]]) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(_lines(rows))
    _flush(path)


def read_rows(path: Path) -> list[dict[str, Any]]:
    """Returns the rows of a JSONL file, less a last one that a crash cut short."""
    if not path.exists():
        return []
    *lines, tail = path.read_bytes().split(b"\n")
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                rows.append(json.loads(line))
        except ValueError as error:
            raise UserError(f"{path}, line {number} is damaged: {error}.") from None
    with contextlib.suppress(ValueError):
        rows.append(json.loads(tail))
    return rows


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps a second command out of the folder, on a file system that has locks."""
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UserError(f"{folder} is in use by another tepo command; choose another output_dir.") from None
        yield
    finally:
        os.close(descriptor)
