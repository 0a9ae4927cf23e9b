"""`tepo_loss` and `token_logprobs`: the entry points that start from logits."""

from collections.abc import Callable
from typing import Any, Literal, overload

import torch
from torch import Tensor
from typing_extensions import Unpack

from ..backends.base import IGNORE
from . import inputs, keywords, shapes
from .autograd import Options, TepoLoss, TokenLogprobs, saved_tensors_are_hooked
from .one_pass import OnePassLogprobs, check_on_policy
from .primitives import eager_only, stats_dtype
from .sharded import sequences, vocabulary
from .stats import TepoStats, collect_stats
from .support import SupportLike, read
from .support import logits as restricted
from .terms import Objective


def _on_a_support(
    support: SupportLike, name: str, labels: Tensor, shard: vocabulary.Shard | None
) -> Callable[..., Any]:
    given = eager_only(read)(support, name, labels)

    def link(logits: Tensor, padded: Tensor, options: Options) -> Any:
        width = labels.shape[-1]  # less the spare position's label, if there is one
        found = restricted.logprobs(given, shard, logits, padded[:, :width], options)
        return [x if x is None else torch.nn.functional.pad(x, (0, padded.shape[1] - width)) for x in found]

    return link


def _gather(link: Callable[..., Any], logits: Tensor, labels: Tensor, options: Options) -> tuple[Tensor, Tensor | None]:
    """Brings each layout of logits to [B,T,V], and the results back to the labels' shape."""
    if labels.dim() == 1:
        logp, entropy = link(logits.unsqueeze(0), labels.unsqueeze(0), options)
        return logp.squeeze(0), entropy.squeeze(0) if options.entropy else None
    if logits.shape[1] == labels.shape[1]:
        return link(logits, labels, options)
    # Mask the spare position: slicing the logits would make autograd copy their whole gradient.
    logp, entropy = link(logits, torch.nn.functional.pad(labels, (0, 1), value=IGNORE), options)
    return logp[:, :-1].contiguous(), entropy[:, :-1].contiguous() if options.entropy else None


def from_logprobs(
    logp: Tensor, entropy: Tensor | None, objective: Objective, backend: str | None, group: Any, return_stats: bool
) -> Any:
    loss, terms = TepoLoss.apply(logp, objective, backend) if group is None else sequences.loss(logp, objective, group)
    return (loss, collect_stats(logp, entropy, terms, objective)) if return_stats else loss


@overload
def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[False] = False,
    **options: Unpack[keywords.TokenLogprobs],
) -> Tensor: ...
@overload
def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[True],
    **options: Unpack[keywords.TokenLogprobs],
) -> tuple[Tensor, Tensor]: ...
@overload
def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: bool,
    **options: Unpack[keywords.TokenLogprobs],
) -> Tensor | tuple[Tensor, Tensor]: ...
def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    temperature: float = 1.0,
    softcap: float | None = None,
    return_entropy: bool = False,
    backend: str | None = None,
    vocab_group: Any = None,
    vocab_start: int | None = None,
    support: SupportLike | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """The log-prob of each label, or `(logp, entropy)`, from one read of the logits. Both are differentiable.

    Results have the labels' shape, are fp32 (fp64 for fp64 logits), and are 0 where masked. The arguments are those of
    `tepo_loss`.
    """
    options = Options(*shapes.softmax_options(temperature, softcap, backend), bool(return_entropy), False, backend)
    logits, shard = vocabulary.local("logits", logits, -1, vocab_group, vocab_start)
    shapes.check_positions("logits", logits, "labels", labels)
    labels = inputs.token_ids(labels, mask, vocabulary.ANY if shard else logits.shape[-1])
    link = shard.logprobs if shard else TokenLogprobs.apply
    if support is not None:
        link = _on_a_support(support, "labels", labels, shard)
    logp, entropy = _gather(link, logits, labels, options)
    return logp if entropy is None else (logp, entropy)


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
    temperature, softcap = shapes.softmax_options(temperature, softcap, backend)
    logits, shard = vocabulary.local("logits", logits, -1, vocab_group, vocab_start)
    shapes.check_floats("logits", logits)
    shapes.check_tensor("mask", mask, logits.device)
    if one_pass:
        check_on_policy(old_logp, return_stats)
    dtype = stats_dtype(logits.dtype)
    batch = (old_logp, adv, mask, labels, eps, eps_high, num_tokens, cu_seqlens, dtype)

    if logits.dim() == mask.dim() == (2 if cu_seqlens is None else 1):
        if temperature != 1 or softcap or shard or support is not None:
            raise ValueError(
                f"logits is {shapes.shape(logits)}, which means log-probs, so temperature, softcap, support and "
                "vocab_group cannot be applied here; pass them to token_logprobs, or pass the full logits."
            )
        shapes.check_like("mask", mask, "logits", logits)
        _, objective = inputs.for_loss(None, *batch)
        return from_logprobs(logits.to(dtype), None, objective, backend, sequence_group, return_stats)

    shapes.check_positions("logits", logits, "mask", mask)
    labels, objective = inputs.for_loss(vocabulary.ANY if shard else logits.shape[-1], *batch)
    # Overwrite only where autograd can tell a second user of the logits about it.
    inplace = bool(inplace) and not torch.compiler.is_compiling() and not saved_tensors_are_hooked()
    if inplace:
        shapes.check_no_overlap(logits)
    link = shard.logprobs if shard else OnePassLogprobs.apply if one_pass else TokenLogprobs.apply
    if support is not None:
        link = _on_a_support(support, "mask", labels, shard)
    logp, entropy = _gather(link, logits, labels, Options(temperature, softcap, bool(return_stats), inplace, backend))
    return from_logprobs(logp, entropy, objective, backend, sequence_group, return_stats)
