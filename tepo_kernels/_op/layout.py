"""The kernels take [B,T,V] logits. These functions bring a caller's other layouts to that, and the results back."""

import torch.nn.functional as F
from torch import Tensor


def as_a_batch(logits: Tensor) -> Tensor:
    """Packed [tokens,V] logits become a batch of one row."""
    return logits.unsqueeze(0) if logits.dim() == 2 else logits


def for_every_position(values: Tensor, logits: Tensor, fill: int) -> Tensor:
    """Lines up values for each token, such as labels, with `as_a_batch(logits)`.

    [B,T+1,V] logits have a spare position, which gets `fill`. Slicing them would make autograd copy their gradient.
    """
    if logits.dim() == 2:
        return values.unsqueeze(0)
    if logits.shape[1] == values.shape[1]:
        return values
    later_axes = (0, 0) * (values.dim() - 2)
    return F.pad(values, (*later_axes, 0, 1), value=fill)


def for_each_token(values: Tensor, entropy: Tensor | None, tokens: Tensor) -> tuple[Tensor, Tensor | None]:
    """Undoes `for_every_position` for the results. `tokens` has an entry for each token, in the caller's layout."""

    def in_the_callers_layout(results: Tensor) -> Tensor:
        if tokens.dim() == 1:
            return results.squeeze(0)
        return results if results.shape[1] == tokens.shape[1] else results[:, :-1].contiguous()

    return in_the_callers_layout(values), None if entropy is None else in_the_callers_layout(entropy)


def spread(values: Tensor, index: Tensor, labels: Tensor) -> Tensor:
    """Returns an entry for each label: the values at their flat positions, and 0 elsewhere."""
    entry_shape = values.shape[1:]
    return values.new_zeros(labels.numel(), *entry_shape).index_copy(0, index, values).view(labels.shape + entry_shape)


def spread_both(values: Tensor, entropy: Tensor | None, index: Tensor, labels: Tensor) -> tuple[Tensor, Tensor | None]:
    return spread(values, index, labels), None if entropy is None else spread(entropy, index, labels)
