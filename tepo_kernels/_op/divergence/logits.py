"""`token_divergence` is the entry point that starts from two sets of logits."""

from typing import Any, Literal, NamedTuple, overload

import torch
from torch import Tensor
from typing_extensions import Unpack

from ... import backends
from ...backends.base import DIVERGENCE, NUM_PAIR_STATS, PAIR_ENTROPY
from .. import keywords, layout, shapes
from ..autograd import column, final, skip_unused_gradients
from ..primitives import eager_only, new_gradient, opaque, stats_dtype
from ..shapes import shape
from ..sharded import vocabulary
from ..sharded.vocabulary import Shard
from ..softmax import Softmax, checked_softmax
from ..values import boolean_mask, without_a_graph
from . import rows, target
from .comparison import Comparison, KindName, checked_comparison


def _new_stats(logits: Tensor, target_logits: Tensor, mask: Tensor, *_: object) -> Tensor:
    return logits.new_empty((*mask.shape, NUM_PAIR_STATS), dtype=stats_dtype(logits.dtype))


@opaque(_new_stats)
def pair_stats(
    logits: Tensor,
    target_logits: Tensor,
    mask: Tensor,
    columns: int,
    options: list[float],
    with_entropy: bool,
    backend: str | None,
) -> Tensor:
    stats = _new_stats(logits, target_logits, mask)
    kernels = backends.select(backend, logits.device, logits.dtype)
    rows.read(kernels, rows.pairs_of(logits, target_logits, mask, columns, options), with_entropy, stats)
    return stats


@opaque(new_gradient)
def pair_gradient(
    logits: Tensor,
    target_logits: Tensor,
    mask: Tensor,
    columns: int,
    options: list[float],
    stats: Tensor,
    ddivergence: Tensor,
    dentropy: Tensor | None,
    backend: str | None,
) -> Tensor:
    kernels = backends.select(backend, logits.device, logits.dtype)
    out = kernels.prepare(new_gradient(logits))
    pairs = rows.pairs_of(logits, target_logits, mask, columns, options)
    rows.write_gradient(kernels, pairs, stats, ddivergence, dentropy, out)
    return out


class _Call(NamedTuple):
    """Holds the checked arguments of `token_divergence` that are not tensors."""

    softmax: Softmax
    comparison: Comparison
    columns: int  # So many of this rank's ids are real.
    vocab_size: int | None
    shard: Shard | None


class TokenDivergence(torch.autograd.Function):
    """Takes both sides as batches, and a [B,T] mask. Returns the [B,T] divergence, and the entropy if asked for.

    The sides are cut to size only inside the primitives, since autograd would copy the whole gradient of a slice.
    """

    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, target_logits: Tensor, mask: Tensor, call: _Call
    ) -> tuple[Tensor, Tensor | None]:
        softmax = call.softmax
        options = call.comparison.options(softmax)
        if call.shard is None:
            stats = pair_stats(
                logits, target_logits, mask, call.columns, options, softmax.with_entropy, softmax.backend
            )
        else:
            stats = _new_stats(logits, target_logits, mask)
            kernels = backends.select(softmax.backend, logits.device, logits.dtype)
            pairs = rows.pairs_of(logits, target_logits, mask, call.columns, options)
            rows.read_with_all_ranks(kernels, pairs, softmax.with_entropy, stats, call.shard, call.vocab_size)

        ctx.columns = call.columns
        ctx.options = options
        ctx.backend = softmax.backend
        ctx.save_for_backward(logits, target_logits, mask, stats)
        skip_unused_gradients(ctx)
        return column(stats, DIVERGENCE), column(stats, PAIR_ENTROPY) if softmax.with_entropy else None

    @staticmethod
    def backward(ctx: Any, ddivergence: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        logits, target_logits, mask, stats = ctx.saved_tensors
        if ddivergence is None:
            ddivergence = stats.new_zeros(mask.shape)
        with torch.no_grad():
            grad = pair_gradient(
                logits, target_logits, mask, ctx.columns, ctx.options, stats, ddivergence, dentropy, ctx.backend
            )
        return final(grad, logits, ddivergence, dentropy), None, None, None


def _checked_mask(logits: Tensor, target_logits: Tensor, mask: Tensor | None) -> Tensor:
    if mask is not None:
        shapes.check_positions("logits", logits, "mask", mask)
        if target_logits.shape[-1:] != (0,):  # A shard of the target may be empty.
            shapes.check_positions("target_logits", target_logits, "mask", mask)
        return boolean_mask(without_a_graph(mask))

    if logits.dim() not in (2, 3) or logits.shape[:-1] != target_logits.shape[:-1] or not logits.shape[-1]:
        raise ValueError(
            f"logits is {shape(logits)} but target_logits is {shape(target_logits)}; without a mask, pass both as "
            "[B,T,V] or as packed [tokens,V], for the same tokens."
        )
    return logits.new_ones(logits.shape[:-1], dtype=torch.bool)


@overload
def token_divergence(
    logits: Tensor,
    target_logits: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[False] = False,
    **options: Unpack[keywords.TokenDivergence],
) -> Tensor: ...
@overload
def token_divergence(
    logits: Tensor,
    target_logits: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[True],
    **options: Unpack[keywords.TokenDivergence],
) -> tuple[Tensor, Tensor]: ...
@overload
def token_divergence(
    logits: Tensor,
    target_logits: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: bool,
    **options: Unpack[keywords.TokenDivergence],
) -> Tensor | tuple[Tensor, Tensor]: ...
def token_divergence(
    logits: Tensor,
    target_logits: Tensor,
    mask: Tensor | None = None,
    *,
    kind: KindName = "reverse_kl",
    beta: float = 0.5,
    temperature: float = 1.0,
    softcap: float | None = None,
    target_softcap: float | None = None,
    vocab_size: int | None = None,
    return_entropy: bool = False,
    backend: str | None = None,
    vocab_group: Any = None,
    vocab_start: int | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns how far the model's distribution p is from the target's q at each token, or that and p's entropy.

    Args:
        logits: The model's. They are [B,T,V]; [B,T+1,V], whose last position is ignored; or packed [tokens,V].
        target_logits: The teacher's, likewise. They take no gradient. If the two dtypes differ, the narrower side is
            copied to the wider dtype.
        mask: [B,T] or [tokens], bool or 0/1. The logits of a masked position are not looked at.
        kind: "reverse_kl" is KL(p || q), and "forward_kl" is KL(q || p). "jsd" is
            beta KL(q || m) + (1 - beta) KL(p || m), where m = (1 - beta) p + beta q.
        beta: The target's share of a JSD's mixture, between 0 and 1. A KL ignores it.
        temperature: Divides both sides, after their softcaps. The result is not multiplied by its square.
        softcap: If set, the model's logits become `softcap * tanh(logits / softcap)`.
        target_softcap: The same for the target's.
        vocab_size: The number of real token ids. Both sides are cut there, so they may differ by padding.

    The other arguments are those of `token_logprobs`. With `vocab_group`, both sides are split at the same ids.

    Returns:
        Values in the shape of the mask, which are 0 under it. They are fp32, or fp64 for fp64 logits. They and the
        entropy are differentiable. A KL is inf if its second distribution rules out a token that its first does not.
    """
    softmax = checked_softmax(temperature, softcap, return_entropy, backend)
    comparison = checked_comparison(kind, beta, target_softcap)
    vocab_size = target.checked_vocab_size(vocab_size)
    logits, shard = vocabulary.local("logits", logits, -1, vocab_group, vocab_start)
    shapes.check_floats("logits", logits)
    target_logits = target.beside_the_shard(target_logits, -1, shard, vocab_size)
    shapes.check_floats("target_logits", target_logits, logits.device)
    unmasked = _checked_mask(logits, target_logits, mask)
    columns = target.real_columns(logits.shape[-1], target_logits.shape[-1], shard, vocab_size)

    dtype = torch.promote_types(logits.dtype, target_logits.dtype)
    apply = TokenDivergence.apply if shard is None else eager_only(TokenDivergence.apply)
    divergence, entropy = apply(
        layout.as_a_batch(logits.to(dtype)),
        layout.as_a_batch(target.savable(target_logits.to(dtype))),
        unmasked if unmasked.dim() == 2 else unmasked[None],
        _Call(softmax, comparison, columns, vocab_size, shard),
    )
    divergence, entropy = layout.for_each_token(divergence, entropy, unmasked)
    return divergence if entropy is None else (divergence, entropy)
