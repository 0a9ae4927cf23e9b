"""`linear_tepo_loss` and `linear_token_logprobs` are the entry points that start from hidden states."""

from typing import Any, Literal, overload

from torch import Tensor
from typing_extensions import Unpack

from .._op import keywords, shapes
from .._op.labels import checked_labels
from .._op.loss import from_logprobs
from .._op.objective import checked_objective
from .._op.primitives import eager_only, stats_dtype
from .._op.stats import TepoStats
from .._op.support import Support, SupportLike, checked_support
from ..backends.base import IGNORE
from . import tokens
from .call import checked_call
from .options import DEFAULT_MAX_LOGITS_BYTES


@overload
def linear_token_logprobs(
    hidden: Tensor,
    weight: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[False] = False,
    **options: Unpack[keywords.LinearTokenLogprobs],
) -> Tensor: ...
@overload
def linear_token_logprobs(
    hidden: Tensor,
    weight: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[True],
    **options: Unpack[keywords.LinearTokenLogprobs],
) -> tuple[Tensor, Tensor]: ...
@overload
def linear_token_logprobs(
    hidden: Tensor,
    weight: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: bool,
    **options: Unpack[keywords.LinearTokenLogprobs],
) -> Tensor | tuple[Tensor, Tensor]: ...
@eager_only
def linear_token_logprobs(
    hidden: Tensor,
    weight: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    bias: Tensor | None = None,
    max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
    logit_scale: float = 1.0,
    temperature: float = 1.0,
    softcap: float | None = None,
    return_entropy: bool = False,
    backend: str | None = None,
    vocab_group: Any = None,
    vocab_start: int | None = None,
    fp32_logits: bool = False,
    support: SupportLike | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns `token_logprobs(logit_scale * F.linear(hidden, weight, bias), ...)`.

    It holds at most `max_logits_bytes` of logits at once. The arguments are those of `linear_tepo_loss`.
    """
    call = checked_call(
        hidden,
        weight,
        bias=bias,
        max_logits_bytes=max_logits_bytes,
        logit_scale=logit_scale,
        temperature=temperature,
        softcap=softcap,
        with_entropy=return_entropy,
        backend=backend,
        fp32_logits=fp32_logits,
        vocab_group=vocab_group,
        vocab_start=vocab_start,
    )
    shapes.check_positions("hidden", call.operands.hidden, "labels", labels)
    labels = checked_labels(labels, mask, call.vocab_to_check)
    logp, entropy = tokens.logprobs(call, labels, checked_support(support, "labels", labels))
    return logp if entropy is None else (logp, entropy)


@eager_only
def logprobs_without_a_mask(
    hidden: Tensor,
    weight: Tensor,
    labels: Tensor,
    *,
    return_entropy: bool = False,
    support: Support | None = None,
    **settings: Any,
) -> Tensor | tuple[Tensor, Tensor]:
    """Is `linear_token_logprobs` for [tokens] labels with no mask, so the host need not wait to count them."""
    call = checked_call(hidden, weight, with_entropy=return_entropy, **settings)
    labels = checked_labels(labels, None, call.vocab_to_check)
    logp, entropy = tokens.logprobs(call, labels, support, token_count=len(labels))
    return logp if entropy is None else (logp, entropy)


@overload
def linear_tepo_loss(
    hidden: Tensor,
    weight: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor | None = None,
    *,
    return_stats: Literal[False] = False,
    **options: Unpack[keywords.LinearTepoLoss],
) -> Tensor: ...
@overload
def linear_tepo_loss(
    hidden: Tensor,
    weight: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor | None = None,
    *,
    return_stats: Literal[True],
    **options: Unpack[keywords.LinearTepoLoss],
) -> tuple[Tensor, TepoStats]: ...
@overload
def linear_tepo_loss(
    hidden: Tensor,
    weight: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor | None = None,
    *,
    return_stats: bool,
    **options: Unpack[keywords.LinearTepoLoss],
) -> Tensor | tuple[Tensor, TepoStats]: ...
@eager_only
def linear_tepo_loss(
    hidden: Tensor,
    weight: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor | None = None,
    *,
    bias: Tensor | None = None,
    max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
    logit_scale: float = 1.0,
    eps: float = 0.2,
    eps_high: float | None = None,
    temperature: float = 1.0,
    softcap: float | None = None,
    num_tokens: float | Tensor | None = None,
    cu_seqlens: Tensor | None = None,
    return_stats: bool = False,
    backend: str | None = None,
    vocab_group: Any = None,
    vocab_start: int | None = None,
    sequence_group: Any = None,
    fp32_logits: bool = False,
    support: SupportLike | None = None,
) -> Tensor | tuple[Tensor, TepoStats]:
    """Returns `tepo_loss(logit_scale * F.linear(hidden, weight, bias), ...)` without building all the logits.

    A trained token costs three matrix products, a clipped token costs one, and a masked token costs none. Without
    stats, a sequence whose advantage is zero costs none either. On a GPU, a clipped token costs three products too if
    the batch takes several windows, since the host would otherwise have to wait for each window.

    Args:
        hidden: [B,T,H], [B,T+1,H] with the last position ignored, or packed [tokens,H].
        weight: [V,H], as in `nn.Linear`.
        bias: [V].
        max_logits_bytes: It holds at most this many bytes of logits at once. Off-policy, the part of a sequence that
            does not fit is computed twice.
        logit_scale: Multiplies the logits, before the softcap.
        fp32_logits: 16-bit operands give fp32 logits, which are never rounded. They take twice the bytes.
        support: Only the listed rows of the head are then read, unless they are so many that the dense product wins.

    The other arguments and the result are those of `tepo_loss`.
    """
    call = checked_call(
        hidden,
        weight,
        bias=bias,
        max_logits_bytes=max_logits_bytes,
        logit_scale=logit_scale,
        temperature=temperature,
        softcap=softcap,
        with_entropy=return_stats,
        backend=backend,
        fp32_logits=fp32_logits,
        vocab_group=vocab_group,
        vocab_start=vocab_start,
    )
    shapes.check_positions("hidden", call.operands.hidden, "mask", mask)
    labels = checked_labels(labels, mask, call.vocab_to_check)
    objective = checked_objective(
        old_logp,
        adv,
        labels != IGNORE,
        eps=eps,
        eps_high=eps_high,
        num_tokens=num_tokens,
        cu_seqlens=cu_seqlens,
        dtype=stats_dtype(call.operands.dtype),
    )
    support = checked_support(support, "mask", labels)
    if call.shard is None and sequence_group is None:
        return tokens.tepo_loss(call, labels, objective, support)

    # A sequence's ratio needs the other ranks, so the gradient cannot be written while the logits are at hand.
    logp, entropy = tokens.logprobs(call, labels, support)
    return from_logprobs(logp, entropy, objective, backend, sequence_group, return_stats)
