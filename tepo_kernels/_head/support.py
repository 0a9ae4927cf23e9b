"""The head on a sampler's support: a logit for each candidate, from its own row of the weight and no other."""

from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from .. import backends
from .._op.autograd import final
from .._op.primitives import stats_dtype
from .._op.sharded.vocabulary import Shard
from .._op.support.candidates import Candidates, reduced
from ..backends.base import Backend, Segments
from .window import Options

PIECE = 64  # a few frequent ids own most candidates, and a rare token has thousands: longer sums are cut, and summed


def _unit_stride(matrix: Tensor) -> Tensor:
    return matrix if matrix.stride(1) == 1 else matrix.contiguous()


def _sum_rows(backend: Backend, source: Tensor, index: Tensor, coef: Tensor, targets: Tensor, out: Tensor) -> None:
    """out[t] = the sum of coef * source[index] over the entries whose target is t. Equal targets are neighbours."""
    rows, counts = targets.unique_consecutive(return_counts=True)
    begins, long = counts.cumsum(0) - counts, counts > PIECE
    if not long.any():
        backend.sum_rows(source, index, coef, Segments(begins, counts, rows), out)
        return
    backend.sum_rows(source, index, coef, Segments(begins[~long], counts[~long], rows[~long]), out)

    rows, begins, counts = rows[long], begins[long], counts[long]
    pieces = (counts + PIECE - 1) // PIECE
    owners = torch.repeat_interleave(pieces)
    places = torch.arange(len(owners), device=owners.device)
    skipped = (places - (pieces.cumsum(0) - pieces)[owners]) * PIECE
    partial = coef.new_empty(len(owners), source.shape[1])
    cut = Segments(begins[owners] + skipped, (counts[owners] - skipped).clamp_(max=PIECE), places)
    backend.sum_rows(source, index, coef, cut, partial)
    _sum_rows(backend, partial, places, coef.new_ones(len(places)), rows[owners], out)


class _Logits(torch.autograd.Function):
    """`hidden[tokens] . weight[ids] + bias[ids]`, in fp32. Both gradients are sums of rows, each written once."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, tokens: Tensor, ids: Tensor, *how: Any
    ) -> Tensor:
        name, ctx.group = how
        ctx.backend = backends.select(name, weight.device, weight.dtype)
        ctx.save_for_backward(hidden, weight, tokens, ids)
        logits = hidden.new_empty(len(ids), dtype=stats_dtype(weight.dtype))
        ctx.backend.dots(_unit_stride(hidden), tokens, _unit_stride(weight), ids, logits)
        return logits if bias is None else logits.add_(bias[ids])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (hidden, weight, tokens, ids), backend = ctx.saved_tensors, ctx.backend
        dhidden = dweight = dbias = None
        with torch.no_grad():
            live = grad.nonzero()[:, 0]
            tokens, ids, coef = tokens[live], ids[live], grad[live]
            if ctx.needs_input_grad[0]:
                dhidden = hidden.new_zeros(hidden.shape, dtype=hidden.dtype if ctx.group is None else coef.dtype)
                _sum_rows(backend, _unit_stride(weight), ids, coef, tokens, dhidden)
                if ctx.group is not None:
                    dist.all_reduce(dhidden, group=ctx.group)
            if any(ctx.needs_input_grad[1:3]):
                ids, order = ids.sort(stable=True)
                tokens, coef = tokens[order], coef[order]
            if ctx.needs_input_grad[1]:
                dweight = backend.prepare(weight.new_empty(weight.shape)).zero_()
                _sum_rows(backend, _unit_stride(hidden), tokens, coef, ids, dweight)
            if ctx.needs_input_grad[2]:
                rows, counts = ids.unique_consecutive(return_counts=True)
                sums = reduced(coef, "sum", F.pad(counts.cumsum(0), (1, 0)))
                dbias = coef.new_zeros(len(weight)).index_copy_(0, rows, sums)
        grads = (None if x is None else final(x, hidden, weight, grad) for x in (dhidden, dweight, dbias))
        return *grads, None, None, None, None


def logprobs(
    hidden: Tensor,
    rows: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    found: Candidates,
    options: Options,
    shard: Shard | None,
) -> list[Any]:
    """Token i's hidden state is `hidden[rows[i]]`. Under autocast, fp32 weights stay as they are: few are read."""
    mine, ids = shard.own(found.ids) if shard else (slice(None), found.ids)
    tokens, group = rows[found.tokens][found.owners[mine]], shard.group if shard else None
    logits = _Logits.apply(hidden.to(weight.dtype), weight, bias, tokens, ids, options.backend, group)
    logits = shard.joined(logits, mine, len(found.ids)) if shard else logits
    return found.logprobs(logits, options.temperature, options.softcap, options.entropy)
