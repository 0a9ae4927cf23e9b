"""This module finds out how far a layer's tokens see, by asking the model's own mask function about a few of them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...._op.transfers import upload
from .segments import Reach

MaskFunction = Callable[..., Tensor]  # It takes a row, a head, queries and keys.


def _may_hold_a_tensor(value: Any) -> bool:
    """transformers builds a mask function from closures, so all that it reads can be seen from outside."""
    if isinstance(value, tuple | list):
        return any(map(_may_hold_a_tensor, value))
    if getattr(value, "__module__", None) == "transformers.masking_utils" and hasattr(value, "__closure__"):
        return any(_may_hold_a_tensor(cell.cell_contents) for cell in value.__closure__ or ())
    return not isinstance(value, int)


class _LookingUpTheLastToken(TorchFunctionMode):
    """Lets a mask function be asked about places beyond its tables of tokens, for which it reads the last one."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__getitem__ and isinstance(args[1], tuple):
            table, index = args
            if all(isinstance(each, Tensor) and each.dtype == torch.long for each in index):
                args = table, tuple(each.clamp(max=size - 1) for each, size in zip(index, table.shape, strict=False))
        return function(*args, **kwargs or {})


def _seen(allows: MaskFunction, places: Tensor, device: torch.device | None) -> Tensor:
    """Returns [queries,keys] on the host. It waits for the device only if the function may read tensors there."""
    if device is not None and _may_hold_a_tensor(allows):
        places = upload(places, torch.device(device))
    zero = places.new_zeros(1)
    return allows(zero, zero, places[:, None], places).cpu()


def local_reach(allows: MaskFunction, size: int, device: torch.device | None) -> Reach | None:
    """Tells a window from chunks, by the tokens around their edges. Returns None if the mask is neither."""
    keys = torch.tensor([edge + step for edge in (1, size, 2 * size) for step in (-1, 0, 1)], device="cpu")
    queries = keys[:, None]
    seen = _seen(allows, keys, device)

    causal = keys <= queries
    if (seen == causal & (queries - keys < size)).all():
        return Reach(window=size)
    if (seen == causal & (queries // size == keys // size)).all():
        return Reach(chunk=size)
    return None


def reach_with_images(
    allows: MaskFunction, blocks: list[slice], length: int, window: int | None, device: torch.device | None
) -> Reach | None:
    """Asks about the edges of the first image and of the window. Returns None if the mask is none that we know.

    It asks beyond the input's `length` too, since a row that borrows a prefix may outgrow a window that its input fits.
    """
    block = blocks[0] if blocks else slice(0, 0)
    edges = [0, length - 1, block.start, block.stop, *([window, block.stop + window] if window else [])]
    places = sorted({edge + step for edge in edges for step in (-1, 0, 1) if edge + step >= 0})
    keys = torch.tensor(places, device="cpu")
    queries = keys[:, None]
    with _LookingUpTheLastToken():
        seen = _seen(allows, keys, device)

    block_of = torch.full((length,), -1, device="cpu")
    for number, each in enumerate(blocks):
        block_of[each] = number
    block_of = block_of[keys.clamp(max=length - 1)]
    in_one_block = (block_of[:, None] == block_of) & (block_of >= 0)
    is_made_up = in_one_block & (torch.maximum(queries, keys) >= length)

    for both_ways in (False, True):
        for size in (None, window):
            expected = ((keys <= queries) | (in_one_block & both_ways)) & (queries - keys < (size or torch.inf))
            if ((seen == expected) | is_made_up).all():
                return Reach(window=size, images_both_ways=both_ways)
    return None
