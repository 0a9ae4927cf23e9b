"""This attention runs on torch's flash kernel, which takes sequences of different lengths that lie end to end.

One call serves a round of segments, and each long prefix gets a call of its own. The calls' results are merged by their
log-sum-exps, and so is a sink. The kernel's backward rebuilds its probabilities from the log-sum-exp that it is given,
so each call's gradient is exact if it gets the merged output and the merged log-sum-exp.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._compat import torch_internals
from ...._compat.torch_internals import FlashSequences
from ...._op.transfers import upload_together
from ...plan.tree import Tree
from .gathering import Index
from .prefixes import SharedPrefix, TokenBytes, first_query_served_apart, long_prefixes
from .segments import Reach, Segment, rounds, segments_of


def takes(head_size: int, dropout: float) -> bool:
    """Says whether this attention can run a layer that the flash kernel accepts.

    ROCm has another kernel, whose windows differ from build to build.
    """
    return torch.version.hip is None and not dropout and head_size % 8 == 0


class _Call(NamedTuple):
    queries: slice
    keys: Index
    sequences: FlashSequences


def _sequences(queries: list[int], keys: list[int], window: tuple[int, int], device: torch.device) -> FlashSequences:
    """Takes the number of queries and of keys of each sequence."""
    offsets = [[0, *itertools.accumulate(counts)] for counts in (queries, keys)]
    query_offsets, key_offsets = upload_together(offsets, device, torch.int32)

    # Told that there is one query at most, the kernel would rearrange the heads for decoding.
    return FlashSequences(query_offsets, key_offsets, max(*queries, 2), max(keys), *window)


def _call_for_a_round(segments: list[Segment], reach: Reach, earlier: int, device: torch.device) -> _Call:
    query_counts = [segment.queries for segment in segments]
    key_counts = [segment.width for segment in segments]
    window = (-1 if reach.window is None else reach.window - 1, 0)
    first_query = segments[0].first_query
    return _Call(
        queries=slice(first_query, first_query + sum(query_counts)),
        keys=Index.of([earlier + np.concatenate([segment.keys for segment in segments])], device),
        sequences=_sequences(query_counts, key_counts, window, device),
    )


def _call_for_a_prefix(prefix: SharedPrefix, device: torch.device) -> _Call:
    query_count = prefix.queries.stop - prefix.queries.start
    key_count = prefix.keys.stop - prefix.keys.start
    no_mask = (-1, -1)
    return _Call(
        prefix.queries, Index(prefix.keys, [key_count]), _sequences([query_count], [key_count], no_mask, device)
    )


def _without_the_prefixes(segments: list[Segment], tree: Tree, prefixes: list[SharedPrefix]) -> list[Segment]:
    first_query_apart = first_query_served_apart(tree, prefixes)
    shorter = []
    for segment in segments:
        keys = segment.keys[segment.first_query < first_query_apart[tree.earlier + segment.keys]]
        shorter.append(Segment(keys, context=len(keys) - segment.queries))
    return shorter


class Varlen:
    """Computes the attention of a whole tree. A round gathers at most `keys_per_round` keys."""

    def __init__(self, tree: Tree, reach: Reach, sizes: TokenBytes, keys_per_round: int, device: torch.device) -> None:
        segments = segments_of(tree, reach)
        prefixes = long_prefixes(tree, sizes) if reach == Reach() else []
        if prefixes:
            segments = _without_the_prefixes(segments, tree, prefixes)

        all_rounds = rounds(tree, segments, keys_per_round)
        self.rounds = [_call_for_a_round(each, reach, tree.earlier, device) for each in all_rounds]
        self.prefixes = [_call_for_a_prefix(prefix, device) for prefix in prefixes]

    def __call__(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None, sinks: Tensor | None) -> Tensor:
        """The three inputs and the result are [tokens,heads,size]. `sinks` is [heads], in fp32."""
        return _Attention.apply(query, key, value, sinks, self, scale)


def _joined(parts: tuple[Tensor, ...] | list[Tensor], axis: int = 0) -> Tensor:
    return torch.cat(parts, axis) if len(parts) > 1 else parts[0]


def _for_each_feature(shares: Tensor) -> Tensor:
    """Turns [heads,tokens], which is how the kernel lays out a log-sum-exp, into [tokens,heads,1]."""
    return shares.T[..., None]


class _KeyGradient:
    """Sums in fp32 the gradients that the calls give to the keys, or those that they give to the values."""

    def __init__(self, states: Tensor, call_count: int) -> None:
        self.states = states
        self.call_count = call_count
        self.total: Tensor | None = None

    def add(self, keys: Index, grad: Tensor) -> None:
        if self.call_count == 1 and isinstance(keys.rows, slice) and len(grad) == len(self.states):
            self.total = grad
            return
        if self.total is None:
            self.total = grad.new_zeros(self.states.shape, dtype=torch.float32)
        if isinstance(keys.rows, slice):
            self.total[keys.rows].add_(grad)
        else:
            self.total.index_add_(0, keys.rows, grad.float())


class _Attention(torch.autograd.Function):
    """The gathered keys are not saved, since they are as many as the tokens of rows that share nothing."""

    @staticmethod
    def forward(
        ctx: Any, query: Tensor, key: Tensor, value: Tensor, sinks: Tensor | None, plan: Varlen, scale: float | None
    ) -> Tensor:
        def attend(call: _Call) -> tuple[Tensor, Tensor]:
            states = query[call.queries], call.keys.take(key), call.keys.take(value)
            return torch_internals.flash_forward(*states, call.sequences, scale)

        outputs, lses = zip(*map(attend, plan.rounds), strict=True)
        output = _joined(outputs)
        lse = _joined(lses, axis=1)

        # Selective checkpointing may keep the kernel's own results, so only copies of those are written to.
        if plan.prefixes:
            output = output.float()
            lse = lse.clone()
        for call in plan.prefixes:
            prefix_output, prefix_lse = attend(call)
            lse_so_far = lse[:, call.queries]
            share_of_the_prefix = torch.sigmoid(prefix_lse - lse_so_far)
            output[call.queries].lerp_(prefix_output.float(), _for_each_feature(share_of_the_prefix))
            lse_so_far.copy_(torch.logaddexp(lse_so_far, prefix_lse))

        if sinks is None:
            output = output.to(query.dtype)
        else:
            share_of_the_keys = _for_each_feature(torch.sigmoid(lse - sinks[:, None]))
            output = torch.mul(output, share_of_the_keys, out=query.new_empty(output.shape))
            lse = torch.logaddexp(lse, sinks[:, None])

        ctx.save_for_backward(query, key, value, sinks, output, lse)
        ctx.plan = plan
        ctx.scale = scale
        return output

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        query, key, value, sinks, output, lse = ctx.saved_tensors
        plan: Varlen = ctx.plan
        grad = grad.contiguous()
        dkey = _KeyGradient(key, len(plan.rounds) + len(plan.prefixes))
        dvalue = _KeyGradient(value, dkey.call_count)

        def gradient_of_the_queries(call: _Call) -> Tensor:
            """This also adds the call's share to the gradients of the keys and the values."""
            own = call.queries
            states = query[own], call.keys.take(key), call.keys.take(value)
            results = output[own], lse[:, own].contiguous()
            grads = torch_internals.flash_backward(grad[own], *states, *results, call.sequences, ctx.scale)
            dkey.add(call.keys, grads[1])
            dvalue.add(call.keys, grads[2])
            return grads[0]

        dquery = _joined([gradient_of_the_queries(call) for call in plan.rounds])
        if plan.prefixes:
            dquery = dquery.float()
        for call in plan.prefixes:
            dquery[call.queries].add_(gradient_of_the_queries(call))

        dsinks = None
        if ctx.needs_input_grad[3]:
            share_of_the_sink = torch.exp(sinks[:, None] - lse)
            dsinks = -(share_of_the_sink * (grad.float() * output).sum(2).T).sum(1)

        # Autograd rounds each gradient to the dtype of its input.
        return dquery, dkey.total, dvalue.total, dsinks, None, None
