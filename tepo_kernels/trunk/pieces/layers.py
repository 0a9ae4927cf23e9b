"""This module takes the place of a checkpointed layer's `forward`, and runs it on one piece of the row at a time."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._compat import torch_internals
from ..handover.between_pieces import Handover
from ..handover.rows import CutRow, PieceOfRow
from ..passes import recomputation
from ..passes.flat import FlatPass
from ..patches import Patch
from .checkpoints import CheckpointedLayer
from .weights import WeightSums

_Arguments = tuple[tuple[Any, ...], dict[str, Any]]


def _token_axis(value: Any, tokens: int) -> int | None:
    """The flat row is a batch of one, so its tokens follow an axis of size 1, unless there is no batch axis."""
    if not isinstance(value, Tensor):
        return None
    for axis in range(1, value.dim()):
        if value.shape[axis - 1 : axis + 1] == (1, tokens):
            return axis
    return 0 if value.shape[:1] == (tokens,) else None


def _split(arguments: _Arguments, sizes: list[int]) -> list[_Arguments]:
    """Returns each piece's arguments. A tensor with an entry for each token is cut, and anything else is passed on."""
    parts: dict[int, tuple[Tensor, ...]] = {}

    def part_of(piece: int, value: Any) -> Any:
        axis = _token_axis(value, sum(sizes))
        if axis is None:
            return value
        if id(value) not in parts:
            parts[id(value)] = value.split(sizes, axis)
        return parts[id(value)][piece]

    return [torch_internals.map_tensors(functools.partial(part_of, piece), arguments) for piece in range(len(sizes))]


def _joined(outputs: list[Any], sizes: list[int]) -> Any:
    def join(*parts: Any) -> Any:
        axis = _token_axis(parts[0], sizes[0])
        if axis is not None:
            return torch.cat(parts, axis)
        if isinstance(parts[0], Tensor):
            raise ValueError(
                f"a layer returns a tensor of shape {list(parts[0].shape)}, which is not one for each token"
            )
        return parts[0]

    return torch_internals.map_tensors(join, *outputs)


@torch.compiler.disable
def _in_its_own_pass(
    owner: FlatPass, in_pieces: Callable[..., Any], own_forward: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    forward = in_pieces if recomputation.running_pass(FlatPass) is owner else own_forward
    return forward(*args, **kwargs)


@dataclasses.dataclass(eq=False)
class Pieces:
    """Asks one flat pass to run these layers, which are listed by their paths, in `count` pieces each."""

    layers: dict[str, CheckpointedLayer]
    count: int

    # The pass fills this in, for each layer that it ran: how many numbers stay alive for each token of one long row.
    kept_per_token: dict[str, int] = dataclasses.field(default_factory=dict)

    def patches(self, owner: FlatPass, row: CutRow) -> list[Patch]:
        patches = []
        for path, layer in self.layers.items():
            in_pieces = functools.partial(self._run_layer, row, path, layer.plain_forward())
            forward = functools.partial(_in_its_own_pass, owner, in_pieces, layer.outer.forward)
            patches.append(Patch(vars(layer.outer), "forward", forward))
            patches.append(Patch(vars(layer.layer), "gradient_checkpointing", False))
        return patches

    def _run_layer(self, row: CutRow, path: str, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        layer = self.layers[path]
        handover = Handover(layer.saving_hooks() if torch.is_grad_enabled() else None)
        first_call = recomputation.mixer_calls().count

        def run_piece(number: int, piece_kwargs: dict[str, Any], *piece_args: Any) -> Any:
            piece = PieceOfRow(row, number, handover)
            recomputation.mixer_calls().count = first_call
            with recomputation.on_piece(piece):
                output = forward(*piece_args, **piece_kwargs)
            self.kept_per_token[path] = piece.kept_per_token
            return output

        sizes = [row.exchange.tokens_on_a_rank(piece.stop - piece.start) for piece in row.pieces]
        weight_sums = WeightSums(layer.outer)
        outputs = []
        try:
            for number, (piece_args, piece_kwargs) in enumerate(_split((args, kwargs), sizes)):
                run = functools.partial(run_piece, number, piece_kwargs)
                if not torch.is_grad_enabled():
                    outputs.append(run(*piece_args))
                    continue
                # The sum of two gradients is rounded once in any case.
                with weight_sums.for_one_piece() if self.count > 2 else contextlib.nullcontext():
                    outputs.append(layer.checkpoint(run, *piece_args))
        finally:
            handover.end_forward()
        return _joined(outputs, sizes)
