"""`logprobs_at` is the entry point that starts from logits."""

from typing import Any, Literal, overload

import torch
from torch import Tensor
from typing_extensions import Unpack

from ... import backends
from ...backends.base import ENTROPY, IGNORE, NO_ID, Chosen, Rows
from .. import keywords, layout, primitives, shapes
from ..autograd import column, final, skip_unused_gradients
from ..primitives import eager_only, opaque, stats_dtype
from ..sharded import vocabulary
from ..sharded.vocabulary import Shard
from ..softmax import Softmax, checked_softmax
from . import inputs, rows


def _new_picks(logits: Tensor, ids: Tensor, labels: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return ids.new_empty(ids.shape, dtype=stats_dtype(logits.dtype)), labels.new_empty(labels.shape)


@opaque(_new_picks)
def pick(logits: Tensor, ids: Tensor, labels: Tensor, first_id: int, backend: str | None) -> tuple[Tensor, Tensor]:
    """Returns the chosen logits and each row's anchor."""
    picked, anchors = _new_picks(logits, ids, labels)
    unread = Rows(primitives.unit_stride(logits), anchors.copy_(labels), temperature=1.0, softcap=0.0)
    backends.select(backend, logits.device, logits.dtype).pick(unread, Chosen(ids.contiguous(), picked, first_id))
    return picked, anchors


@opaque(primitives.new_gradient)
def chosen_gradient(
    logits: Tensor,
    anchors: Tensor,
    temperature: float,
    softcap: float,
    ids: Tensor,
    picked: Tensor,
    first_id: int,
    stats: Tensor,
    logp: Tensor,
    dlogp: Tensor,
    dentropy: Tensor | None,
    backend: str | None,
) -> Tensor:
    kernels = backends.select(backend, logits.device, logits.dtype)
    out = kernels.prepare(primitives.new_gradient(logits))
    dentropy = primitives.contiguous_or_none(dentropy)
    rows.write_gradient(
        kernels,
        Rows(primitives.unit_stride(logits), anchors.contiguous(), temperature, softcap),
        Chosen(ids.contiguous(), picked.contiguous(), first_id),
        rows.Upstream(stats.contiguous(), logp.contiguous(), dlogp.contiguous(), dentropy),
        out,
    )
    return out


class ChosenLogprobs(torch.autograd.Function):
    """Takes [B,T,V] logits to [B,T,K] log-probs and, if it is asked for, the [B,T] entropy."""

    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, ids: Tensor, labels: Tensor, softmax: Softmax, shard: Shard | None
    ) -> tuple[Tensor, Tensor | None]:
        first_id = shard.start if shard else 0
        picked, anchors = pick(logits, ids, labels, first_id, softmax.backend)
        stats = primitives.row_stats(logits, anchors, *softmax)
        logp, stats = rows.finish(Chosen(ids, picked, first_id), anchors, stats, softmax, shard)

        ctx.softmax = softmax
        ctx.first_id = first_id
        ctx.save_for_backward(logits, anchors, ids, picked, stats, logp)
        skip_unused_gradients(ctx)
        return logp.where(ids != NO_ID, 0), column(stats, ENTROPY) if softmax.with_entropy else None

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        logits, anchors, ids, picked, stats, logp = ctx.saved_tensors
        temperature, softcap, _, backend = ctx.softmax
        with torch.no_grad():
            upstream = rows.upstream(ids, logp, dlogp)
            grad = chosen_gradient(
                logits,
                anchors,
                temperature,
                softcap,
                ids,
                picked,
                ctx.first_id,
                stats,
                logp,
                upstream,
                dentropy,
                backend,
            )
        return final(grad, logits, dlogp, dentropy), None, None, None, None


def _in_any_layout(
    logits: Tensor, wanted: inputs.Wanted, softmax: Softmax, shard: Shard | None
) -> tuple[Tensor, Tensor | None]:
    """Brings the logits to [B,T,V], and the results back to the layout of the ids."""
    apply = eager_only(ChosenLogprobs.apply) if shard else ChosenLogprobs.apply
    ids = layout.for_every_position(wanted.ids, logits, fill=NO_ID)
    labels = layout.for_every_position(wanted.labels, logits, fill=IGNORE)
    logp, entropy = apply(layout.as_a_batch(logits), ids, labels, softmax, shard)
    return layout.for_each_token(logp, entropy, wanted.labels)


@overload
def logprobs_at(
    logits: Tensor,
    ids: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[False] = False,
    **options: Unpack[keywords.LogprobsAt],
) -> Tensor: ...
@overload
def logprobs_at(
    logits: Tensor,
    ids: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[True],
    **options: Unpack[keywords.LogprobsAt],
) -> tuple[Tensor, Tensor]: ...
@overload
def logprobs_at(
    logits: Tensor,
    ids: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: bool,
    **options: Unpack[keywords.LogprobsAt],
) -> Tensor | tuple[Tensor, Tensor]: ...
def logprobs_at(
    logits: Tensor,
    ids: Tensor,
    mask: Tensor | None = None,
    *,
    temperature: float = 1.0,
    softcap: float | None = None,
    return_entropy: bool = False,
    backend: str | None = None,
    vocab_group: Any = None,
    vocab_start: int | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns `logits.log_softmax(-1).gather(-1, ids)`, or that and the entropy, from one read of the logits.

    Args:
        logits: [B,T,V]; [B,T+1,V], whose last position is ignored; or packed [tokens,V].
        ids: [B,T,K], or packed [tokens,K], with -1 for none. An id may repeat.
        mask: [B,T] or [tokens], bool or 0/1. The logits and the ids of a masked position are not looked at.

    The other arguments are those of `token_logprobs`.

    Returns:
        Log-probs in the shape of `ids`, which are 0 at -1 and under the mask. They are fp32, or fp64 for fp64 logits.
        They and the entropy are differentiable.
    """
    softmax = checked_softmax(temperature, softcap, return_entropy, backend)
    logits, shard = vocabulary.local("logits", logits, -1, vocab_group, vocab_start)
    shapes.check_floats("logits", logits)
    wanted = inputs.read("logits", logits, ids, mask, logits.shape[-1] if logits.dim() else 0, shard)
    logp, entropy = _in_any_layout(logits, wanted, softmax, shard)
    return logp if entropy is None else (logp, entropy)
