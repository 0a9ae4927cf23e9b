"""`tepo_loss` takes logits, or log-probs that are already gathered, to the loss."""

from typing import Any, Literal, overload

from torch import Tensor
from typing_extensions import Unpack

from ..backends.base import IGNORE
from . import keywords, shapes
from .autograd import TepoLoss
from .inplace import may_overwrite
from .labels import checked_labels, mask_of_logprobs
from .logprobs import LogitsCall, logprobs_of
from .objective import Objective, checked_objective
from .one_pass import check_on_policy
from .primitives import stats_dtype
from .sharded import sequences, vocabulary
from .softmax import checked_softmax
from .stats import TepoStats, collect_stats
from .support import SupportLike, checked_support


@overload
def tepo_loss(
    logits: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor | None = None,
    *,
    return_stats: Literal[False] = False,
    **options: Unpack[keywords.TepoLoss],
) -> Tensor: ...
@overload
def tepo_loss(
    logits: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor | None = None,
    *,
    return_stats: Literal[True],
    **options: Unpack[keywords.TepoLoss],
) -> tuple[Tensor, TepoStats]: ...
@overload
def tepo_loss(
    logits: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor | None = None,
    *,
    return_stats: bool,
    **options: Unpack[keywords.TepoLoss],
) -> Tensor | tuple[Tensor, TepoStats]: ...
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
    one_pass: bool = False,
    vocab_group: Any = None,
    vocab_start: int | None = None,
    sequence_group: Any = None,
    support: SupportLike | None = None,
) -> Tensor | tuple[Tensor, TepoStats]:
    """Returns the TEPO loss: each sequence's clipped geometric-mean ratio times its advantage, averaged over tokens.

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
        one_pass: On-policy and without stats, read the logits only in backward. A NaN in them then reaches the
            gradient, and not the loss.
        vocab_group: The process group over which the last axis of `logits` is split. A `DTensor` needs none.
        vocab_start: This rank's first token id. Defaults to its rank times its shard's size.
        sequence_group: The process group over which each sequence's tokens are split. The ranks' losses add up to
            the whole, and N defaults to the group's tokens.
        support: The ids that each token was drawn from, under top-p or top-k: [B,T,K] with -1 for none, or a pair of
            all ids in one row and [B,T] counts. The softmax is then over those and the label.

    Returns:
        An fp32 scalar (fp64 for fp64 input).
    """
    softmax = checked_softmax(temperature, softcap, return_stats, backend)
    logits, shard = vocabulary.local("logits", logits, -1, vocab_group, vocab_start)
    shapes.check_floats("logits", logits)
    shapes.check_tensor("mask", mask, logits.device)
    if one_pass:
        check_on_policy(old_logp, return_stats)

    call = None
    axes_of_the_tokens = 2 if cu_seqlens is None else 1
    if logits.dim() == mask.dim() == axes_of_the_tokens:
        needs_the_logits = softmax.temperature != 1 or softmax.softcap != 0 or shard is not None or support is not None
        _check_logprobs(logits, mask, needs_the_logits)
        unmasked = mask_of_logprobs(mask, labels)
    else:
        shapes.check_positions("logits", logits, "mask", mask)
        labels = checked_labels(labels, mask, vocabulary.size_to_check(logits.shape[-1], shard))
        inplace = bool(inplace) and may_overwrite(logits)
        call = LogitsCall(logits, labels, softmax, shard, checked_support(support, "mask", labels), inplace, one_pass)
        unmasked = labels != IGNORE

    dtype = stats_dtype(logits.dtype)
    objective = checked_objective(
        old_logp, adv, unmasked, eps=eps, eps_high=eps_high, num_tokens=num_tokens, cu_seqlens=cu_seqlens, dtype=dtype
    )
    logp, entropy = (logits.to(dtype), None) if call is None else logprobs_of(call)
    return from_logprobs(logp, entropy, objective, backend, sequence_group, return_stats)


def _check_logprobs(logp: Tensor, mask: Tensor, needs_the_logits: bool) -> None:
    if needs_the_logits:
        raise ValueError(
            f"logits is {shapes.shape(logp)}, which means log-probs, so temperature, softcap, support and "
            "vocab_group cannot be applied here; pass them to token_logprobs, or pass the full logits."
        )
    shapes.check_like("mask", mask, "logits", logp)


def from_logprobs(
    logp: Tensor,
    entropy: Tensor | None,
    objective: Objective,
    backend: str | None,
    sequence_group: Any,
    return_stats: bool,
) -> Tensor | tuple[Tensor, TepoStats]:
    """Returns what `tepo_loss` does, given the log-probs."""
    if sequence_group is None:
        loss, terms = TepoLoss.apply(logp, objective, backend)
    else:
        loss, terms = sequences.loss(logp, objective, sequence_group)
    return (loss, collect_stats(logp, entropy, terms, objective)) if return_stats else loss
