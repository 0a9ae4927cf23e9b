"""This is the head on a sampler's support. Each candidate gets its logit from its own row of the weight alone."""

from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from .. import backends
from .._op.autograd import final
from .._op.primitives import stats_dtype
from .._op.support.candidates import Candidates, reduced
from ..backends.base import Backend, Segments
from .call import HeadCall

# A few frequent ids own most candidates, and a rare token has thousands. A sum of more terms than this is cut into
# pieces, which run in parallel and are then summed in turn.
PIECE = 64


def _with_unit_stride(matrix: Tensor) -> Tensor:
    return matrix if matrix.stride(1) == 1 else matrix.contiguous()


def _sum_rows(backend: Backend, source: Tensor, index: Tensor, factors: Tensor, targets: Tensor, out: Tensor) -> None:
    """Writes to `out[t]` the sum of `factors * source[index]` over the entries whose target is t.

    Entries with equal targets must be neighbours.
    """
    out_rows, counts = targets.unique_consecutive(return_counts=True)
    begins = counts.cumsum(0) - counts
    is_long = counts > PIECE
    long_count = int(is_long.sum())
    if not long_count:
        backend.sum_rows(source, index, factors, Segments(begins, counts, out_rows), out)
        return

    # A sort parts the two kinds without making the host wait, as indexing by a mask would.
    short, long = is_long.argsort(stable=True).split([len(counts) - long_count, long_count])
    backend.sum_rows(source, index, factors, Segments(begins[short], counts[short], out_rows[short]), out)

    out_rows = out_rows[long]
    begins = begins[long]
    counts = counts[long]
    piece_counts = (counts + PIECE - 1) // PIECE
    first_pieces = piece_counts.cumsum(0) - piece_counts

    # Each piece gets a row of `partial_sums`.
    sum_of_piece = torch.repeat_interleave(piece_counts)
    pieces = torch.arange(len(sum_of_piece), device=sum_of_piece.device)
    terms_before = (pieces - first_pieces[sum_of_piece]) * PIECE
    terms_in_piece = (counts[sum_of_piece] - terms_before).clamp_(max=PIECE)
    partial_sums = factors.new_empty(len(pieces), source.shape[1])
    segments = Segments(begins[sum_of_piece] + terms_before, terms_in_piece, pieces)
    backend.sum_rows(source, index, factors, segments, partial_sums)

    _sum_rows(backend, partial_sums, pieces, factors.new_ones(len(pieces)), out_rows[sum_of_piece], out)


class _CandidateLogits(torch.autograd.Function):
    """Returns `hidden[tokens] . weight[ids] + bias[ids]` in fp32.

    The gradients of `hidden` and `weight` are both sums of rows, and each of their rows is written once.
    """

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        tokens: Tensor,
        ids: Tensor,
        backend_name: str | None,
        vocab_group: Any,
    ) -> Tensor:
        ctx.backend = backends.select(backend_name, weight.device, weight.dtype)
        ctx.vocab_group = vocab_group
        ctx.save_for_backward(hidden, weight, tokens, ids)
        logits = hidden.new_empty(len(ids), dtype=stats_dtype(weight.dtype))
        ctx.backend.dots(_with_unit_stride(hidden), tokens, _with_unit_stride(weight), ids, logits)
        return logits if bias is None else logits.add_(bias[ids])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        hidden, weight, tokens, ids = ctx.saved_tensors
        needs_dhidden, needs_dweight, needs_dbias = ctx.needs_input_grad[:3]
        backend = ctx.backend
        dhidden = dweight = dbias = None

        with torch.no_grad():
            with_a_gradient = grad.nonzero()[:, 0]
            tokens = tokens[with_a_gradient]
            ids = ids[with_a_gradient]
            factors = grad[with_a_gradient]

            if needs_dhidden:
                is_summed_over_ranks = ctx.vocab_group is not None
                dhidden = hidden.new_zeros(hidden.shape, dtype=factors.dtype if is_summed_over_ranks else hidden.dtype)
                _sum_rows(backend, _with_unit_stride(weight), ids, factors, tokens, dhidden)
                if is_summed_over_ranks:
                    dist.all_reduce(dhidden, group=ctx.vocab_group)

            if needs_dweight or needs_dbias:
                ids, order = ids.sort(stable=True)
                tokens = tokens[order]
                factors = factors[order]
            if needs_dweight:
                dweight = backend.prepare(weight.new_empty(weight.shape)).zero_()
                _sum_rows(backend, _with_unit_stride(hidden), tokens, factors, ids, dweight)
            if needs_dbias:
                distinct_ids, counts = ids.unique_consecutive(return_counts=True)
                sums = reduced(factors, "sum", F.pad(counts.cumsum(0), (1, 0)))
                dbias = factors.new_zeros(len(weight)).index_copy_(0, distinct_ids, sums)

        grads = [None if part is None else final(part, hidden, weight, grad) for part in (dhidden, dweight, dbias)]
        return *grads, None, None, None, None


def logprobs_among(candidates: Candidates, call: HeadCall, hidden_rows: Tensor) -> tuple[Tensor, Tensor | None]:
    """Returns each token's log-prob and entropy. Token i has row `hidden_rows[i]` of the flattened hidden states.

    Under autocast, fp32 weights stay as they are, since only a few of their rows are read.
    """
    hidden, weight, bias, _ = call.operands
    shard = call.shard
    on_this_rank, ids = shard.own(candidates.ids) if shard else (slice(None), candidates.ids)
    tokens = hidden_rows[candidates.tokens][candidates.owners[on_this_rank]]
    hidden = hidden.flatten(0, -2).to(weight.dtype)

    vocab_group = shard.group if shard else None
    with torch.autocast(hidden.device.type, enabled=False):
        logits = _CandidateLogits.apply(hidden, weight, bias, tokens, ids, call.softmax.backend, vocab_group)
        if shard:
            logits = shard.joined(logits, on_this_rank, len(candidates.ids))
        return candidates.logprobs(logits, call.softmax)
