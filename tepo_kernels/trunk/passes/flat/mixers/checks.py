"""These helpers deal with the arguments that every mixer's wrapper may get."""

from typing import Any

from ..row import FlatRow

# A model may derive these from the positions, to keep packed samples apart. The tree says that and more.
_SEQUENCE_BOUNDARIES = ("cu_seqlens", "cu_seqlens_cpu", "seq_idx")


class CannotMix(Exception):
    """A wrapper was asked for something that it cannot compute on a tree. The message says what."""


def check_shape(row: FlatRow, rows: int, tokens: int) -> None:
    if (rows, tokens) != (1, row.own_length):
        raise CannotMix("runs on something other than the row's tokens")


def without_boundaries(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _SEQUENCE_BOUNDARIES}
