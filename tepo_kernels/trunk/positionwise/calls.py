"""One call of a module on the distinct prefixes alone: select them, call, and spread the result."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..copies import copies
from ..tree import Tree


class Axes(enum.Enum):
    """Where a tensor has its tokens. Shapes alone cannot tell when B equals W, so a trial settles it."""

    ROWS = "[B,W,...]"
    COLUMNS = "[W,B,...]"
    FLAT = "[B*W,...]"

    def lead(self, rows: int, width: int) -> tuple[int, ...]:
        return {Axes.ROWS: (rows, width), Axes.COLUMNS: (width, rows), Axes.FLAT: (rows * width,)}[self]

    def fits(self, tensor: Tensor, rows: int, width: int) -> bool:
        return tensor.shape[: len(lead := self.lead(rows, width))] == lead

    def to_tokens(self, tensor: Tensor) -> Tensor:
        """[B*W,...]."""
        return tensor if self is Axes.FLAT else (tensor if self is Axes.ROWS else tensor.transpose(0, 1)).flatten(0, 1)

    def from_tokens(self, tokens: Tensor, rows: int, width: int) -> Tensor:
        if self is Axes.COLUMNS:
            return tokens.unflatten(0, (rows, width)).transpose(0, 1).contiguous()
        return tokens.unflatten(0, self.lead(rows, width))


def axes_of(tensor: Tensor, rows: int, width: int) -> Axes | None:
    return next((axes for axes in Axes if axes.fits(tensor, rows, width)), None)


Arguments = dict[int | str, Any]  # by place or by name
Layouts = dict[int | str, Axes]  # of the tensors among them


class Form(NamedTuple):
    """Of a module's call."""

    inputs: Layouts
    outputs: Layouts  # by place in a tuple; a lone tensor is 0


def arguments(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
    return {**dict(enumerate(args)), **kwargs}  # type: ignore[dict-item]


def outputs(result: Any) -> Arguments:
    return dict(enumerate(result if type(result) is tuple else (result,)))


def call(forward: Callable[..., Any], given: Arguments) -> Any:
    named = {key: value for key, value in given.items() if isinstance(key, str)}
    return forward(*(value for key, value in given.items() if isinstance(key, int)), **named)


class Prefixes:
    """A tree's two maps, on the device."""

    def __init__(self, tree: Tree, device: torch.device) -> None:
        self.rows, self.width = tree.node.shape
        self.node, self.first = (torch.from_numpy(index.ravel()).to(device) for index in (tree.node, tree.first))

    @torch.compiler.disable
    def select(self, given: Arguments, layouts: Layouts, index: Tensor | None = None) -> Arguments:
        """The distinct prefixes, or the tokens at `index`, as a batch of one row."""
        index, chosen = self.first if index is None else index, dict(given)
        for key, axes in layouts.items():
            tokens = axes.to_tokens(given[key]).index_select(0, index.to(given[key].device))
            chosen[key] = axes.from_tokens(tokens, 1, len(index))
        return chosen

    @torch.compiler.disable
    def spread(self, result: Any, layouts: Layouts) -> Any:
        parts = outputs(result)
        for key, axes in layouts.items():
            node = axes.from_tokens(self.node, self.rows, self.width)
            parts[key] = copies(axes.to_tokens(parts[key]), node.flatten()).unflatten(0, node.shape)
        return tuple(parts.values()) if type(result) is tuple else parts[0]
