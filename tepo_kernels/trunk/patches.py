"""These helpers make temporary changes to a model, which are undone even if an exception is raised.

Patches of one entry may overlap, on any threads, and may end in any order. The latest one that has not ended holds.
"""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

_ABSENT = object()


class Patch(NamedTuple):
    """Asks for `entries[key] = value`. To patch a method of one object, pass `vars(that_object)`."""

    entries: dict[str, Any]
    key: str
    value: Any


# For each entry that is patched now, this holds its own value under None, and then the value of each open block.
_values: dict[tuple[int, str], dict[object, Any]] = {}
_lock = threading.RLock()


@contextlib.contextmanager
def applied(patches: Sequence[Patch]) -> Iterator[None]:
    """Applies the patches for the length of the block."""
    block = object()
    with _lock:
        for entries, key, value in patches:
            values = _values.setdefault((id(entries), key), {None: entries.get(key, _ABSENT)})
            values[block] = value
            entries[key] = value
    try:
        yield
    finally:
        with _lock:
            for entries, key, _ in patches:
                values = _values.get((id(entries), key), {})
                if values.pop(block, _ABSENT) is _ABSENT:  # The block has patched this entry twice.
                    continue
                previous = next(reversed(values.values()))
                if previous is _ABSENT:
                    del entries[key]
                else:
                    entries[key] = previous
                if len(values) == 1:
                    del _values[id(entries), key]


def replaced(entries: dict[str, Any], key: str, value: Any) -> AbstractContextManager[None]:
    """Sets `entries[key]` for the length of the block."""
    return applied([Patch(entries, key, value)])


def unpatched(entries: dict[str, Any], key: str) -> Any:
    """Returns what the entry holds when nothing patches it, or None if it is absent then."""
    with _lock:
        values = _values.get((id(entries), key))
        value = entries.get(key) if values is None else values[None]
    return None if value is _ABSENT else value
