"""This module checks the sampled token ids and their mask, and joins the two into one tensor."""

import torch
from torch import Tensor

from ..backends.base import IGNORE
from . import shapes
from .primitives import opaque
from .values import as_booleans, boolean_mask, require, without_a_graph

_NEEDS_TOKEN_IDS = (
    "logits has a vocabulary axis, so the sampled token ids are needed, but labels is None and mask is a plain 0/1 "
    "mask. Pass them as labels: tepo_loss(logits, old_logp, adv, mask, labels). Or put them in the mask, with -100 "
    "where masked: tepo_loss(logits, old_logp, adv, labels.masked_fill(mask == 0, -100))."
)


def checked_labels(labels: Tensor | None, mask: Tensor | None, vocab: int) -> Tensor:
    """Returns the labels as int64, with IGNORE at every masked position. Without `labels`, the mask holds them."""
    if labels is not None:
        _check_types(labels, mask)
        return masked_labels(labels, None if mask is None else without_a_graph(mask), vocab, False)
    if mask is None or mask.dtype not in shapes.INTEGERS:
        raise ValueError(_NEEDS_TOKEN_IDS)
    return masked_labels(mask, None, vocab, True)


def mask_of_logprobs(mask: Tensor, labels: Tensor | None) -> Tensor:
    """Returns the unmasked positions of log-probs that are already gathered. A label of IGNORE masks one too."""
    unmasked = boolean_mask(without_a_graph(mask))
    if labels is None:
        return unmasked
    _check_types(labels, mask)
    return unmasked & (labels != IGNORE)


def _check_types(labels: Tensor, mask: Tensor | None) -> None:
    if mask is not None:
        shapes.check_tensor("labels", labels)
        shapes.check_like("mask", mask, "labels", labels)
    if labels.dtype not in shapes.INTEGERS:
        raise TypeError(f"labels is {labels.dtype}, but must hold integer token ids; convert it with .long().")


def _is_a_plain_mask(labels: Tensor) -> bool:
    """This is the only read from a GPU, and a CUDA graph that is being captured allows none."""
    if not labels.numel() or (labels.is_cuda and torch.cuda.is_current_stream_capturing()):
        return False
    return bool(((labels == 0) | (labels == 1)).all())


def _may_be_wild(labels: Tensor, vocab: int) -> bool:
    """A GPU's labels are not read, since its kernels answer a wild one with NaN."""
    if not labels.is_cpu or not labels.numel():
        return False
    smallest, largest = labels.aminmax()
    return int(smallest) < 0 or int(largest) >= vocab


@opaque(lambda labels, *_: labels.new_empty(labels.shape, dtype=torch.int64))
def masked_labels(labels: Tensor, mask: Tensor | None, vocab: int, given_as_mask: bool) -> Tensor:
    if mask is None or labels.dtype != torch.int64:
        labels = labels.to(torch.int64, copy=True, memory_format=torch.contiguous_format)
    if given_as_mask and _is_a_plain_mask(labels):
        raise ValueError(_NEEDS_TOKEN_IDS)

    needs_a_closer_look = _may_be_wild(labels, vocab)
    if mask is not None:
        labels = labels.where(as_booleans(mask), IGNORE).contiguous()
    if needs_a_closer_look:
        is_valid = (labels == IGNORE) | (labels.clamp(0, vocab - 1) == labels)
        rule = f"token ids must lie in [0, {vocab}); mask that position or set it to -100."
        require(is_valid, "mask" if given_as_mask else "labels", labels, rule)
    return labels
