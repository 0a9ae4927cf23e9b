"""`linear_divergence_loss` is the entry point that starts from the hidden states of two models."""

from typing import Any, Literal, overload

from torch import Tensor
from typing_extensions import Unpack

from ..._op import keywords, shapes
from ..._op.divergence.comparison import KindName
from ..._op.layout import spread
from ..._op.objective import divisor_or_count
from ..._op.primitives import eager_only, stats_dtype
from ..._op.values import as_booleans, without_a_graph
from ..options import DEFAULT_MAX_LOGITS_BYTES
from ..unmasked import hidden_rows, unmasked_places
from .call import checked_divergence_call
from .loss import DivergenceStats, divergence_loss


@overload
def linear_divergence_loss(
    hidden: Tensor,
    weight: Tensor,
    target_hidden: Tensor,
    target_weight: Tensor,
    mask: Tensor,
    *,
    return_stats: Literal[False] = False,
    **options: Unpack[keywords.LinearDivergenceLoss],
) -> Tensor: ...
@overload
def linear_divergence_loss(
    hidden: Tensor,
    weight: Tensor,
    target_hidden: Tensor,
    target_weight: Tensor,
    mask: Tensor,
    *,
    return_stats: Literal[True],
    **options: Unpack[keywords.LinearDivergenceLoss],
) -> tuple[Tensor, DivergenceStats]: ...
@overload
def linear_divergence_loss(
    hidden: Tensor,
    weight: Tensor,
    target_hidden: Tensor,
    target_weight: Tensor,
    mask: Tensor,
    *,
    return_stats: bool,
    **options: Unpack[keywords.LinearDivergenceLoss],
) -> Tensor | tuple[Tensor, DivergenceStats]: ...
@eager_only
def linear_divergence_loss(
    hidden: Tensor,
    weight: Tensor,
    target_hidden: Tensor,
    target_weight: Tensor,
    mask: Tensor,
    *,
    kind: KindName = "reverse_kl",
    beta: float = 0.5,
    bias: Tensor | None = None,
    target_bias: Tensor | None = None,
    logit_scale: float = 1.0,
    target_logit_scale: float = 1.0,
    softcap: float | None = None,
    target_softcap: float | None = None,
    temperature: float = 1.0,
    vocab_size: int | None = None,
    num_tokens: float | Tensor | None = None,
    max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
    fp32_logits: bool = False,
    return_stats: bool = False,
    backend: str | None = None,
    vocab_group: Any = None,
    vocab_start: int | None = None,
) -> Tensor | tuple[Tensor, DivergenceStats]:
    """Returns the mean of `token_divergence` over the unmasked tokens, without building all the logits of either side.

    An unmasked token costs four matrix products: two for the logits, and two for the gradients. Each side's logits are
    `logit_scale * F.linear(hidden, weight, bias)`, with its own arguments. The target's take no gradient.

    Args:
        hidden: [B,T,H], [B,T+1,H] with the last position ignored, or packed [tokens,H].
        weight: [V,H], as in `nn.Linear`.
        target_hidden: The teacher's states for the same tokens. They may have another width and another dtype.
        target_weight: The teacher's head. A sharded `DTensor` is gathered as far as that is needed.
        mask: [B,T] or [tokens], bool or 0/1.
        num_tokens: The divisor, counted over the whole optimiser step. Defaults to this call's unmasked tokens.
        max_logits_bytes: It holds at most this many bytes of logits at once, for both sides together.
        return_stats: Return `(loss, DivergenceStats)`.

    The other arguments are those of `token_divergence` and `linear_tepo_loss`.
    """
    call = checked_divergence_call(
        hidden,
        weight,
        target_hidden,
        target_weight,
        kind=kind,
        beta=beta,
        bias=bias,
        target_bias=target_bias,
        logit_scale=logit_scale,
        target_logit_scale=target_logit_scale,
        softcap=softcap,
        target_softcap=target_softcap,
        temperature=temperature,
        vocab_size=vocab_size,
        max_logits_bytes=max_logits_bytes,
        fp32_logits=fp32_logits,
        backend=backend,
        vocab_group=vocab_group,
        vocab_start=vocab_start,
        with_entropy=return_stats,
    )
    hidden = call.head.operands.hidden
    target_hidden = call.target.hidden
    shapes.check_positions("hidden", hidden, "mask", mask)
    shapes.check_positions("target_hidden", target_hidden, "mask", mask)
    unmasked = as_booleans(without_a_graph(mask))
    divisor = divisor_or_count(num_tokens, unmasked, stats_dtype(call.head.window.logits_dtype))

    places = unmasked_places(unmasked, None)
    call = call.of_rows(hidden_rows(places, mask, hidden), hidden_rows(places, mask, target_hidden))
    loss, divergence, entropy = divergence_loss(call, divisor)
    if entropy is None:
        return loss
    return loss, DivergenceStats(spread(divergence, places, mask), spread(entropy, places, mask))
