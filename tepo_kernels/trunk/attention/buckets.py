"""Segments of similar shape as batches for `scaled_dot_product_attention`: any device, any dtype, any torch."""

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

WASTE = 1.3  # a bucket may cost this much more than its segments would alone,
CALL = 1 << 14  # and a call of their own would cost as much as this many scores
GATHER = 16  # gathering a key costs as much as this many queries' scores


def without_cudnn() -> AbstractContextManager[Any]:
    """On an H100 or B200, torch prefers cuDNN, which plans anew for each shape. Ours seldom come twice."""
    kinds = SDPBackend
    return sdpa_kernel([kinds.FLASH_ATTENTION, kinds.EFFICIENT_ATTENTION, kinds.MATH, kinds.OVERRIDEABLE])


def _cost(width: int, skipped: int) -> float:
    return width * (GATHER + (width - skipped if skipped else width / 2))


class _Bucket:
    """Segments are padded on the right, where causal attention cannot see it. Some skipped keys get queries again."""

    def __init__(self, width: int) -> None:
        self.segments: list[Segment] = []
        self.width, self.skipped, self.alone = width, width, 0.0

    def admit(self, segment: Segment) -> bool:
        own = segment.skipped if 2 * segment.skipped >= segment.width else 0  # plain causal attention skips half
        skipped, alone = min(self.skipped, own), self.alone + _cost(segment.width, own)
        if self.segments and (len(self.segments) + 1) * _cost(self.width, skipped) > WASTE * alone + CALL:
            return False
        self.segments.append(segment)
        self.skipped, self.alone = skipped, alone
        return True

    def keys(self) -> np.ndarray:
        """[segments,width]. Padding repeats a segment's last token, so that not even a NaN crosses from another."""
        return np.stack([segment.keys.take(np.arange(self.width), mode="clip") for segment in self.segments])

    def mask(self, window: int | None, like: Tensor, on_gpu: bool) -> Tensor | None:
        """None is plain causal. One that is built serves all segments, heads and layers."""
        queries, windowed = self.width - self.skipped, window is not None and self.width > window
        if not windowed and not self.skipped:
            return None
        if not windowed and on_gpu:  # its kernels need no tensor for this one
            return causal_lower_right(queries, self.width)
        seen = torch.ones(queries, self.width, dtype=torch.bool, device=like.device).tril_(self.skipped)
        seen = seen.triu_(self.skipped + 1 - (window or self.width))
        return like.new_full(seen.shape, -torch.inf).masked_fill_(seen, 0)


class Buckets:
    def __init__(self, segments: list[Segment], window: int | None, like: Tensor, on_gpu: bool) -> None:
        buckets: list[_Bucket] = []
        for segment in sorted(segments, key=lambda segment: -segment.width):
            if not any(bucket.admit(segment) for bucket in buckets):
                buckets.append(_Bucket(segment.width))
                buckets[-1].admit(segment)

        keys, queries, own = [], [], []
        for bucket in buckets:
            table, columns = bucket.keys(), np.arange(bucket.skipped, bucket.width)
            keys.append(table.ravel())
            queries.append(table[:, bucket.skipped :].ravel())
            own += [(columns >= segment.skipped) & (columns < segment.width) for segment in bucket.segments]
        slots = np.flatnonzero(np.concatenate(own))
        self.keys, self.queries = Index.of(keys, like.device), Index.of(queries, like.device)
        self.results = Index.of([slots[np.concatenate(queries)[slots].argsort(kind="stable")]], like.device)
        self.calls = [(len(bucket.segments), bucket.mask(window, like, on_gpu)) for bucket in buckets]

    def __call__(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None, dropout: float) -> Tensor:
        """All are [tokens,heads,size]."""
        options: dict[str, Any] = {"scale": scale, "dropout_p": dropout, "enable_gqa": query.shape[1] != key.shape[1]}
        found = []
        with gathering() as gather, without_cudnn():
            parts = gather(query, self.queries), gather(key, self.keys), gather(value, self.keys)
            for (count, mask), *states in zip(self.calls, *parts, strict=True):
                q, k, v = (part.unflatten(0, (count, -1)).transpose(1, 2) for part in states)
                result = scaled_dot_product_attention(q, k, v, mask, is_causal=mask is None, **options)
                found.append(result.transpose(1, 2).flatten(0, 1))
        return self.results.take(torch.cat(found) if len(found) > 1 else found[0])
