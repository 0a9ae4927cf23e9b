"""`tepo_loss` and `token_logprobs`: the entry points that start from logits."""

from typing import Any

import torch
from torch import Tensor

from . import _inputs, _stats
from ._autograd import TepoLoss, TokenLogprobs, saved_tensors_are_hooked
from ._ops import stats_dtype
from .backends.base import IGNORE


def _gather(
    logits: Tensor,
    labels: Tensor,
    temperature: float,
    softcap: float,
    entropy: bool,
    inplace: bool,
    backend: str | None,
) -> tuple[Tensor, Tensor | None]:
    """Brings each layout of logits to [B,T,V], and the results back to the labels' shape."""
    options = (temperature, softcap, entropy, inplace, backend)
    if labels.dim() == 1:
        logp, entropies = TokenLogprobs.apply(logits.unsqueeze(0), labels.unsqueeze(0), *options)
        return logp.squeeze(0), entropies.squeeze(0) if entropy else None
    if logits.shape[1] == labels.shape[1]:
        return TokenLogprobs.apply(logits, labels, *options)
    # Mask the spare position: slicing the logits would make autograd copy their whole gradient.
    logp, entropies = TokenLogprobs.apply(logits, torch.nn.functional.pad(labels, (0, 1), value=IGNORE), *options)
    return logp[:, :-1].contiguous(), entropies[:, :-1].contiguous() if entropy else None


def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    temperature: float = 1.0,
    softcap: float | None = None,
    return_entropy: bool = False,
    backend: str | None = None,
) -> Any:
    """The log-prob of each label, or `(logp, entropy)`, from one read of the logits. Both are differentiable.

    Results have the labels' shape, are fp32 (fp64 for fp64 logits), and are 0 where masked. The arguments are those of
    `tepo_loss`.
    """
    temperature, softcap = _inputs.softmax_options(temperature, softcap, backend)
    _inputs.check_positions("logits", logits, "labels", labels)
    labels = _inputs.masked_labels(labels, mask, logits.shape[-1])
    logp, entropy = _gather(logits, labels, temperature, softcap, bool(return_entropy), False, backend)
    return (logp, entropy) if return_entropy else logp


def tepo_loss(
    logits: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor | None = None,
    *,
    eps: float = 0.2,
    eps_high: float | None = None,
    temperature: float = 1.0,
    softcap: float | None = None,
    num_tokens: float | Tensor | None = None,
    cu_seqlens: Tensor | None = None,
    inplace: bool = False,
    return_stats: bool = False,
    backend: str | None = None,
) -> Any:
    """The TEPO loss: each sequence's clipped geometric-mean ratio times its advantage, averaged over tokens.

    Args:
        logits: [B,T,V], where `logits[b,t]` scores `labels[b,t]`; [B,T+1,V], whose last position is ignored; or
            [B,T] log-probs that are already gathered.
        old_logp: [B,T] log-probs under the sampling policy, or None for an on-policy step. Takes no gradient.
        adv: [B], [B,1] or [B,T] advantages. Takes no gradient.
        mask: [B,T], bool or 0/1. With logits and no `labels`, it holds the token ids, and -100 where masked.
        labels: [B,T] sampled token ids; -100 masks a position too.
        eps: The ratio is clipped to [1 - eps, 1 + eps_high].
        eps_high: Defaults to `eps`.
        temperature: Divides the logits, after the softcap.
        softcap: If set, the logits become `softcap * tanh(logits / softcap)`.
        num_tokens: The divisor N, counted over the whole optimiser step. Defaults to this call's unmasked tokens.
        cu_seqlens: [B+1] offsets of packed input: logits are then [tokens,V], and per-token arguments [tokens].
        inplace: Let backward overwrite `logits` with their gradient.
        return_stats: Return `(loss, TepoStats)`.
        backend: "cpu", "triton", "cuda" or "torch". None picks by device.

    Returns:
        An fp32 scalar (fp64 for fp64 input).
    """
    temperature, softcap = _inputs.softmax_options(temperature, softcap, backend)
    _inputs.check_floats("logits", logits)
    _inputs.check_tensor("mask", mask, logits.device)
    dtype = stats_dtype(logits.dtype)
    settings = (eps, eps_high, num_tokens, cu_seqlens, dtype)

    if logits.dim() == mask.dim() == (2 if cu_seqlens is None else 1):
        if temperature != 1 or softcap:
            raise ValueError(
                f"logits is {_inputs.shape(logits)}, which means log-probs, so temperature and softcap cannot be "
                "applied here; pass them to token_logprobs, or pass the full logits."
            )
        objective = _inputs.objective(old_logp, adv, _inputs.gathered_mask("logits", logits, mask, labels), *settings)
        logp, entropy = logits.to(dtype), None
    else:
        _inputs.check_positions("logits", logits, "mask", mask)
        labels = _inputs.masked_labels(labels, mask, logits.shape[-1])
        objective = _inputs.objective(old_logp, adv, labels != IGNORE, *settings)
        # Overwrite only where autograd can tell a second user of the logits about it.
        inplace = bool(inplace) and not torch.compiler.is_compiling() and not saved_tensors_are_hooked()
        if inplace:
            _inputs.check_no_overlap(logits)
        logp, entropy = _gather(logits, labels, temperature, softcap, bool(return_stats), inplace, backend)

    loss, terms = TepoLoss.apply(logp.flatten(), objective, backend)
    return (loss, _stats.collect(logp, entropy, terms, objective)) if return_stats else loss
