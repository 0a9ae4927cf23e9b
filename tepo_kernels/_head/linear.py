"""`linear_tepo_loss` and `linear_token_logprobs`: the entry points that start from hidden states."""

from typing import Any, Literal, overload

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._op import inputs, keywords, shapes
from .._op.loss import from_logprobs
from .._op.primitives import eager_only, stats_dtype
from .._op.shapes import shape
from .._op.sharded.vocabulary import ANY, Shard
from .._op.stats import TepoStats, collect_stats
from .._op.support import Candidates, Support, SupportLike, read
from .._op.support.forms import Restriction
from .._op.support.logits import spread
from .._op.terms import Objective, sequence_terms
from ..backends.base import ENTROPY, IGNORE, LOGP
from . import sharded
from . import support as on_a_support
from .autograd import LinearTepoLoss, LinearTokenLogprobs
from .window import Options

DEFAULT_MAX_LOGITS_BYTES = 5 << 29  # 2.5 GiB: one sequence of 8,192 tokens by 152,064 bf16 logits fits


def _operands_dtype(hidden: Tensor, weight: Tensor, bias: Tensor | None) -> torch.dtype:
    """Checks the head, and gives the dtype that F.linear would."""
    shapes.check_floats("weight", weight, hidden.device)
    if weight.dim() != 2 or weight.shape[1] != hidden.shape[-1] or not len(weight):
        raise ValueError(f"weight is {shape(weight)} but hidden is {shape(hidden)}; pass it as [V,H], as in nn.Linear.")
    if bias is not None:
        shapes.check_floats("bias", bias, hidden.device)
        if bias.shape != weight.shape[:1]:
            raise ValueError(f"bias is {shape(bias)} but weight is {shape(weight)}; pass it as [V].")
    dtypes = {name: x.dtype for name, x in {"hidden": hidden, "weight": weight, "bias": bias}.items() if x is not None}
    if torch.is_autocast_enabled(hidden.device.type) and torch.float64 not in dtypes.values():
        return torch.get_autocast_dtype(hidden.device.type)
    if len(set(dtypes.values())) > 1:
        found = ", ".join(f"{name} is {dtype}" for name, dtype in dtypes.items())
        raise TypeError(f"{found}; give them one dtype, or call this under torch.autocast.")
    return hidden.dtype


def _options(
    dtype: torch.dtype,
    vocab: int,
    max_logits_bytes: int,
    logit_scale: float,
    temperature: float,
    softcap: float | None,
    entropy: bool,
    backend: str | None,
    fp32_logits: bool,
) -> Options:
    logits_dtype = stats_dtype(dtype) if fp32_logits else dtype
    temperature, softcap = shapes.softmax_options(temperature, softcap, backend)
    scale, row_bytes = shapes.number("logit_scale", logit_scale), vocab * logits_dtype.itemsize
    if shapes.number("max_logits_bytes", max_logits_bytes) < row_bytes:
        raise ValueError(f"max_logits_bytes is {max_logits_bytes}, but one row of logits takes {row_bytes}; raise it.")
    # c tanh(s x / c) / T = (c/s) tanh(x / (c/s)) / (T/s), so the kernels never see the scale.
    capacity = int(max_logits_bytes // row_bytes)
    return Options(dtype, logits_dtype, capacity, temperature / scale, softcap / scale, entropy, backend)


def _unmasked(hidden: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The flat positions of the `count` unmasked tokens, and their rows of the flattened hidden states."""
    index = torch.argsort((labels == IGNORE).flatten(), stable=True)[:count]
    if labels.dim() == 1:
        return index, index
    spare = (hidden.shape[1] - labels.shape[1]) * (index // max(labels.shape[1], 1))  # [B,T+1,H] has one a sequence
    return index, index + spare


def _restricted(options: Options, support: Support, labels: Tensor, vocab: int, shard: Shard | None) -> Options:
    """For the dense head under a mask. With a softcap it holds capped logits, and their slopes, both in fp32."""
    options = options._replace(
        restriction=Restriction(support, labels, vocab, shard.start if shard else 0, options.softcap)
    )
    if not options.softcap:
        return options
    wide = stats_dtype(options.dtype)
    capacity = max(options.capacity * options.logits_dtype.itemsize // (2 * wide.itemsize), 1)
    return options._replace(softcap=0.0, logits_dtype=wide, capacity=capacity)


def _logprobs(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    labels: Tensor,
    options: Options,
    shard: Shard | None,
    support: Support | None,
) -> tuple[Tensor, Tensor | None]:
    index, rows = _unmasked(hidden, labels, int((labels != IGNORE).sum()))
    hidden, drawn, few = hidden.flatten(0, -2), labels.flatten()[index], None
    if support is not None:
        support = support.take(index)
        vocab = shard.whole_size(drawn, support.size()) if shard else len(weight)
        if support.is_sparse(drawn, vocab):
            few = Candidates.of(support, drawn, vocab)
        else:
            options = _restricted(options, support, drawn, vocab, shard)
    with torch.autocast(hidden.device.type, enabled=False):
        if few is not None:
            logp, entropy = on_a_support.logprobs(hidden, rows, weight, bias, few, options, shard)
        else:
            arguments = (hidden.index_select(0, rows), weight, bias, drawn, options)
            logp, entropy = (
                sharded.Logprobs.apply(*arguments, shard) if shard else LinearTokenLogprobs.apply(*arguments)
            )
    return spread(logp, index, labels), spread(entropy, index, labels) if options.entropy else None


def _with_an_advantage(objective: Objective, backend: str | None) -> Tensor:
    """The unmasked tokens of sequences that have any: at a ratio of 1, these get a c_i from its size."""
    sizes = objective._replace(old_logp=None, adv=objective.adv.abs())
    return sequence_terms(sizes.adv.new_zeros(sizes.mask.shape), sizes, backend)[0] != 0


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
    """`token_logprobs(logit_scale * F.linear(hidden, weight, bias), ...)`, within `max_logits_bytes` of logits."""
    hidden, weight, bias, shard = sharded.local(hidden, weight, bias, vocab_group, vocab_start)
    shapes.check_positions("hidden", hidden, "labels", labels)
    dtype = _operands_dtype(hidden, weight, bias)
    options = _options(
        dtype,
        len(weight),
        max_logits_bytes,
        logit_scale,
        temperature,
        softcap,
        bool(return_entropy),
        backend,
        fp32_logits,
    )
    labels = inputs.token_ids(labels, mask, ANY if shard else len(weight))
    support = None if support is None else read(support, "labels", labels)
    logp, entropy = _logprobs(hidden, weight, bias, labels, options, shard, support)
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
    """`tepo_loss(logit_scale * F.linear(hidden, weight, bias), ...)`, holding at most `max_logits_bytes` of logits.

    A live token costs three matrix products, a clipped one one, and a masked one none. Without stats, a sequence with
    no advantage costs none. On a GPU this reads the sequence lengths back once, and a few numbers for each chunk.

    Args:
        hidden: [B,T,H], [B,T+1,H] with the last position ignored, or packed [tokens,H].
        weight: [V,H], as in `nn.Linear`.
        bias: [V].
        max_logits_bytes: The budget. Off-policy, the part of a sequence that exceeds it is computed twice.
        logit_scale: Multiplies the logits, before the softcap.
        fp32_logits: 16-bit operands give fp32 logits, which are never rounded. They take twice the bytes.
        support: Only the listed rows of the head are then read, unless they are so many that the dense product wins.

    The other arguments and the result are those of `tepo_loss`.
    """
    hidden, weight, bias, shard = sharded.local(hidden, weight, bias, vocab_group, vocab_start)
    shapes.check_positions("hidden", hidden, "mask", mask)
    dtype = _operands_dtype(hidden, weight, bias)
    options = _options(
        dtype,
        len(weight),
        max_logits_bytes,
        logit_scale,
        temperature,
        softcap,
        bool(return_stats),
        backend,
        fp32_logits,
    )
    batch = (old_logp, adv, mask, labels, eps, eps_high, num_tokens, cu_seqlens, stats_dtype(dtype))
    labels, objective = inputs.for_loss(ANY if shard else len(weight), *batch)
    support = None if support is None else read(support, "mask", labels)
    if shard or sequence_group is not None:  # c_i then waits for the other ranks
        logp, entropy = _logprobs(hidden, weight, bias, labels, options, shard, support)
        return from_logprobs(logp, entropy, objective, backend, sequence_group, return_stats)

    if objective.divisor is None:
        objective = objective._replace(divisor=objective.mask.sum().clamp(min=1))
    if not return_stats:
        objective = objective._replace(mask=_with_an_advantage(objective, backend))
        labels = labels.where(objective.mask.view(labels.shape), IGNORE)
    offsets = torch.nn.functional.pad(objective.mask.cumsum(0), (1, 0))[objective.offsets]
    bounds = offsets.tolist()
    index, rows = _unmasked(hidden, labels, bounds[-1])
    drawn = labels.flatten()[index]
    if support is not None:
        if support.take(index).is_sparse(drawn, len(weight)):
            logp, entropy = _logprobs(hidden, weight, bias, labels, options, None, support)
            return from_logprobs(logp, entropy, objective, backend, None, return_stats)
        options = _restricted(options, support.take(index), drawn, len(weight), None)
    hidden = hidden.flatten(0, -2).index_select(0, rows)
    packed = objective._replace(
        old_logp=None if objective.old_logp is None else objective.old_logp[index],
        adv=objective.adv[index] if objective.adv_per_token else objective.adv,
        mask=objective.mask[index],
        offsets=offsets,
    )
    grad_enabled = torch.is_grad_enabled()
    with torch.autocast(hidden.device.type, enabled=False):
        loss, stats, terms = LinearTepoLoss.apply(hidden, weight, bias, drawn, packed, bounds, options, grad_enabled)
    if not return_stats:
        return loss
    logp, entropy = (spread(stats[:, column], index, labels) for column in (LOGP, ENTROPY))
    return loss, collect_stats(logp, entropy, terms.detach(), objective)
