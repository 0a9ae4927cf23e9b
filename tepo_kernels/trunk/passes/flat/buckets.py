"""This attention batches segments of similar shape for `scaled_dot_product_attention`.

It works on any device, in any dtype and with any version of torch.
"""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.bias import causal_lower_right
from torch.nn.functional import scaled_dot_product_attention

from .gathering import Index, gathering
from .segments import Segment

# Costs are counted in attention scores.
_COST_OF_A_CALL = 1 << 14
_COST_OF_GATHERING_A_KEY = 16

# With its padding, a bucket may cost this many times what its segments would cost alone.
_MAX_WASTE = 1.3


def without_cudnn() -> AbstractContextManager[Any]:
    """Keeps attention away from cuDNN, which torch prefers on an H100 or a B200.

    cuDNN plans anew for each shape, and ours seldom come twice. For sequences of different lengths it also aligns the
    causal mask to the upper left, which would be wrong here.
    """
    allowed = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH, SDPBackend.OVERRIDEABLE]
    return sdpa_kernel(allowed)


def _cost(width: int, context: int) -> float:
    # Without context the mask is plainly causal, and the kernel skips half of the scores.
    scores_per_key = width - context if context else width / 2
    return width * (_COST_OF_GATHERING_A_KEY + scores_per_key)


class _Bucket:
    """Holds the segments of one call, widest first.

    They are padded on the right, where causal attention cannot see it. The bucket's context is the least of theirs, so
    some context keys are computed again as queries, and those results are dropped.
    """

    def __init__(self, widest: Segment) -> None:
        self.segments = [widest]
        self.width = widest.width
        self.context = self._context_worth_skipping(widest)
        self.cost_apart = _cost(self.width, self.context)

    @staticmethod
    def _context_worth_skipping(segment: Segment) -> int:
        return segment.context if 2 * segment.context >= segment.width else 0

    def try_to_add(self, segment: Segment) -> bool:
        """Adds the segment unless a call of its own would be cheaper, and says whether it did."""
        own_context = self._context_worth_skipping(segment)
        context = min(self.context, own_context)
        cost_apart = self.cost_apart + _cost(segment.width, own_context)
        cost_together = (len(self.segments) + 1) * _cost(self.width, context)
        if cost_together > _MAX_WASTE * cost_apart + _COST_OF_A_CALL:
            return False
        self.segments.append(segment)
        self.context = context
        self.cost_apart = cost_apart
        return True

    def keys(self) -> np.ndarray:
        """Returns [segments,width]. Padding repeats a segment's last token, so not even a NaN crosses from another."""
        return np.stack([segment.keys.take(np.arange(self.width), mode="clip") for segment in self.segments])

    def is_own_query(self) -> np.ndarray:
        """Returns [segments,queries], which is false on padding and on context that is computed again."""
        columns = np.arange(self.context, self.width)
        return np.stack([(columns >= segment.context) & (columns < segment.width) for segment in self.segments])

    def queries(self) -> np.ndarray:
        """Returns [segments,queries]. An earlier piece's token has no query here, so the segment's first stands in."""
        places = self.keys()[:, self.context :]
        first_queries = np.array([[segment.first_query] for segment in self.segments])
        return np.where(places < 0, first_queries, places)

    def mask_for_reversed_queries(self, like: Tensor) -> Tensor:
        """Returns the mask without a window. Each row is the one above moved left, so all are views of one vector."""
        queries = self.width - self.context
        vector = like.new_zeros(self.width + queries - 1)
        vector[self.width :] = -torch.inf
        return vector.as_strided((queries, self.width), (1, 1))

    def mask(self, window: int | None, like: Tensor, on_gpu: bool, has_sink_token: bool) -> Tensor | None:
        """Returns one mask for all segments, heads and layers, or None for plain causal attention."""
        queries = self.width - self.context
        needs_window = window is not None and self.width > window
        if not needs_window and not self.context:
            return None
        if not needs_window and on_gpu:
            return causal_lower_right(queries, self.width)  # A GPU's kernels need no tensor for this one.

        seen = torch.ones(queries, self.width, dtype=torch.bool, device=like.device)
        seen.tril_(self.context)
        seen.triu_(self.context + 1 - (window or self.width))
        if has_sink_token:
            seen[:, 0] = True  # No window hides it.
        return like.new_full(seen.shape, -torch.inf).masked_fill_(seen, 0)


def _fill_buckets(segments: list[Segment]) -> list[_Bucket]:
    buckets: list[_Bucket] = []
    for segment in sorted(segments, key=lambda segment: -segment.width):
        if not any(bucket.try_to_add(segment) for bucket in buckets):
            buckets.append(_Bucket(segment))
    return buckets


class Buckets:
    """Computes the attention of one round of segments, with one call for each bucket.

    The keys start with those of `earlier` tokens.
    """

    def __init__(
        self,
        segments: list[Segment],
        window: int | None,
        like: Tensor,
        on_gpu: bool,
        has_sink_token: bool = False,
        earlier: int = 0,
    ) -> None:
        buckets = _fill_buckets(segments)
        keys = []
        queries = []
        is_own_query = []
        self.masks: list[Tensor | None] = []
        for bucket in buckets:
            # On a CPU, the masks of a long row's pieces would together grow with the square of its length.
            if earlier and bucket.context and not window and not on_gpu:
                order = -1
                self.masks.append(bucket.mask_for_reversed_queries(like))
            else:
                order = 1
                self.masks.append(bucket.mask(window, like, on_gpu, has_sink_token))
            keys.append(earlier + bucket.keys().ravel())
            queries.append(bucket.queries()[:, ::order].ravel())
            is_own_query.append(bucket.is_own_query()[:, ::order].ravel())

        # Of all the calls' results laid end to end, these are the flat row's, in its order.
        own_results = np.flatnonzero(np.concatenate(is_own_query))
        in_order = own_results[np.concatenate(queries)[own_results].argsort(kind="stable")]

        self.keys = Index.of(keys, like.device)
        self.queries = Index.of(queries, like.device)
        self.results = Index.of([in_order], like.device)
        self.batch_sizes = [len(bucket.segments) for bucket in buckets]

    def __call__(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None, dropout: float) -> Tensor:
        """The three inputs and the result are [tokens,heads,size]."""
        options: dict[str, Any] = {"scale": scale, "dropout_p": dropout, "enable_gqa": query.shape[1] != key.shape[1]}
        outputs = []
        with gathering() as gather, without_cudnn():
            inputs = zip(gather(query, self.queries), gather(key, self.keys), gather(value, self.keys), strict=True)
            for batch_size, mask, states in zip(self.batch_sizes, self.masks, inputs, strict=True):
                q, k, v = (part.unflatten(0, (batch_size, -1)).transpose(1, 2) for part in states)
                output = scaled_dot_product_attention(q, k, v, mask, is_causal=mask is None, **options)
                outputs.append(output.transpose(1, 2).flatten(0, 1))
        return self.results.take(torch.cat(outputs) if len(outputs) > 1 else outputs[0])
