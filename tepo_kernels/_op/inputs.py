"""Before any kernel runs, this module checks the arguments' shapes, then their values, and gives them one layout."""

import torch
from torch import Tensor

from ..backends.base import IGNORE
from . import shapes
from .terms import Objective
from .transfers import upload
from .values import boolean_mask, checked_divisor, checked_offsets, masked_labels


def token_ids(labels: Tensor, mask: Tensor | None, vocab: int) -> Tensor:
    """The labels as int64, with IGNORE at every masked position."""
    shapes.check_labels(labels, mask)
    return masked_labels(labels, None if mask is None else mask.detach(), vocab, False)


def divisor(num_tokens: float | Tensor | None, mask: Tensor, dtype: torch.dtype) -> Tensor | float | None:
    """N as `Objective` holds it. Only a tensor or a 0 needs the tokens counted."""
    if isinstance(num_tokens, Tensor) or num_tokens == 0:
        return checked_divisor(torch.as_tensor(num_tokens).detach().reshape(()), mask.sum().to(dtype))
    return None if num_tokens is None else float(num_tokens)


def _flat(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Even a call that changes nothing costs a small batch, so each is made only if needed."""
    values = values.detach() if values.requires_grad else values
    values = values if values.dtype == dtype else values.to(dtype)
    return values if values.dim() == 1 else values.flatten()


def for_loss(
    vocab: int | None,
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor | None,
    eps: float,
    eps_high: float | None,
    num_tokens: float | Tensor | None,
    cu_seqlens: Tensor | None,
    dtype: torch.dtype,
) -> tuple[Tensor, Objective]:
    """The token ids as `token_ids` gives them, and the objective. Log-probs have no `vocab`, and get their mask."""
    low, high = shapes.clip_range(eps, eps_high)
    if vocab is not None or labels is not None:
        shapes.check_labels(labels, mask)
    sequences = shapes.count_sequences(mask, cu_seqlens)
    per_token = shapes.adv_is_per_token(adv, mask, sequences)
    shapes.check_num_tokens(num_tokens)
    if old_logp is not None:
        shapes.check_floats("old_logp", old_logp)
        shapes.check_like("old_logp", old_logp, "mask", mask)

    if vocab is None:
        ids = mask = boolean_mask(mask.detach())
        mask = mask if labels is None else mask & (labels != IGNORE)
    else:
        ids, under = (mask, None) if labels is None else (labels, mask.detach() if mask.requires_grad else mask)
        ids = masked_labels(ids, under, vocab, labels is None)
        mask = ids != IGNORE
    if cu_seqlens is not None:
        offsets = upload(checked_offsets(cu_seqlens, mask.shape[0]), mask.device)
    elif length := mask.shape[1]:
        offsets = torch.arange(0, (sequences + 1) * length, length, device=mask.device)
    else:
        offsets = torch.zeros(sequences + 1, dtype=torch.int64, device=mask.device)
    count = divisor(num_tokens, mask, dtype)

    old_logp = None if old_logp is None else _flat(old_logp, dtype)
    return ids, Objective(old_logp, _flat(adv, dtype), mask.flatten(), offsets, per_token, low, high, count)
