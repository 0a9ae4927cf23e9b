"""This module lines the target's token ids up with the model's, which may be padded, or split among ranks."""

import numbers
from typing import Any

import torch
from torch import Tensor

from ..primitives import eager_only
from ..sharded.vocabulary import Shard, is_a_dtensor


def checked_vocab_size(vocab_size: int | None) -> int | None:
    if vocab_size is None:
        return None
    if isinstance(vocab_size, bool) or not isinstance(vocab_size, (int, numbers.Integral)):
        raise TypeError(f"vocab_size is a {type(vocab_size).__name__}, but must be a Python int.")
    if vocab_size < 1:
        raise ValueError(f"vocab_size is {vocab_size}, but must be at least 1.")
    return int(vocab_size)


def check_sizes(own: int, target: int, vocab_size: int | None) -> None:
    """Takes the number of token ids on each side."""
    if vocab_size is None and own != target:
        raise ValueError(
            f"The model has {own} token ids, but the target has {target}. If they share a tokenizer and differ only by "
            "padding, pass the number of real ids as vocab_size, such as len(tokenizer)."
        )
    if vocab_size is not None and vocab_size > min(own, target):
        raise ValueError(f"vocab_size is {vocab_size}, but the model has {own} token ids and the target has {target}.")


def real_columns(own: int, target: int, shard: Shard | None, vocab_size: int | None) -> int:
    """Returns how many of this rank's first columns are compared, given how many each side has here."""
    if shard is None:
        check_sizes(own, target, vocab_size)
        return own if vocab_size is None else vocab_size

    columns = own if vocab_size is None else min(own, max(vocab_size - shard.start, 0))
    if target < columns or (target > own and (vocab_size is None or shard.start + own < vocab_size)):
        raise ValueError(
            f"This rank has {own} of the model's token ids, but {target} of the target's. Split both at the same ids. "
            "If the last shards differ only by padding, pass the number of real ids as vocab_size."
        )
    return columns


def beside_the_shard(target: Any, axis: int, shard: Shard | None, vocab_size: int | None) -> Any:
    """Returns the target's part for this rank's ids, as a plain tensor.

    With `vocab_group`, the caller has split it already. Beside a DTensor it may be whole, or split in any way.
    """
    if is_a_dtensor(target) or (shard is not None and shard.whole is not None and isinstance(target, Tensor)):
        return _beside_a_dtensor(target.detach(), axis, shard, vocab_size)
    return target.detach() if isinstance(target, Tensor) else target


@eager_only
def _beside_a_dtensor(target: Any, axis: int, shard: Shard | None, vocab_size: int | None) -> Tensor:
    if shard is None:
        return target.full_tensor()
    if shard.whole is None:
        raise ValueError("The target is a DTensor, but the model is split by vocab_group; pass the target's shard.")

    whole: Any = shard.whole
    check_sizes(whole.shape[axis], target.shape[axis], vocab_size)
    if is_a_dtensor(target):
        is_split_alike = (target.device_mesh, target.placements) == (whole.device_mesh, whole.placements)
        if is_split_alike and target.shape[axis] == whole.shape[axis]:
            return target.to_local()
        target = target.full_tensor()

    start = min(shard.start, target.shape[axis])
    return target.narrow(axis, start, min(shard.size, target.shape[axis] - start))


def savable(target: Tensor) -> Tensor:
    """A teacher often runs under inference_mode, and autograd refuses to save what was made there."""
    if torch.compiler.is_compiling() or not torch.is_grad_enabled() or not target.is_inference():
        return target
    return target.new_empty(0).set_(target.untyped_storage(), target.storage_offset(), target.shape, target.stride())
