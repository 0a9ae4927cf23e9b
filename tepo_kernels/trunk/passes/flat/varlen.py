"""This attention gives all segments to one call of the flash kernel, whose mask and window align to the lower right.

torch has had `varlen_attn` with a scale and a window since version 2.11.
"""

import contextlib
import functools
import importlib
import inspect
import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._compat.torch_internals import FlashSequences
from .buckets import without_cudnn
from .gathering import Index, gathering
from .segments import Segment
from .sinks import FlashWithSinks

varlen_attn: Any = None
with contextlib.suppress(ImportError):
    varlen_attn = importlib.import_module("torch.nn.attention.varlen").varlen_attn


@functools.cache
def _argument_names(function: Any) -> frozenset[str]:
    return frozenset(inspect.signature(function).parameters if function else ())


def takes(head_size: int, dropout: float) -> bool:
    """Says whether `varlen_attn` can run a layer that the flash kernel accepts.

    ROCm has another kernel, whose windows differ from build to build.
    """
    is_recent_enough = {"scale", "window_size"} <= _argument_names(varlen_attn)
    return is_recent_enough and torch.version.hip is None and not dropout and head_size % 8 == 0


def takes_grouped_heads() -> bool:
    """Says whether there may be fewer key heads than query heads."""
    return "enable_gqa" in _argument_names(varlen_attn)


def _offsets(lengths: list[int], device: torch.device) -> Tensor:
    return torch.tensor([0, *itertools.accumulate(lengths)], dtype=torch.int32, device=device)


class Varlen:
    """Computes the attention of one round of segments. The keys start with those of `earlier` tokens."""

    def __init__(self, segments: list[Segment], window: int | None, device: torch.device, earlier: int = 0) -> None:
        query_counts = [segment.queries for segment in segments]
        key_counts = [segment.width for segment in segments]
        first_query = int(segments[0].keys[segments[0].context])

        self.queries = slice(first_query, first_query + sum(query_counts))
        self.keys = Index.of([earlier + np.concatenate([segment.keys for segment in segments])], device)
        self.query_offsets = _offsets(query_counts, device)
        self.key_offsets = _offsets(key_counts, device)
        self.max_queries = max(query_counts)
        self.max_keys = max(key_counts)
        self.window_size = (-1 if window is None else window - 1, 0)  # the keys before and after a query

    def __call__(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None, sinks: Tensor | None) -> Tensor:
        """The three inputs and the result are [tokens,heads,size]."""
        options: dict[str, Any] = {"scale": scale, "window_size": self.window_size}
        if query.shape[1] != key.shape[1]:
            options["enable_gqa"] = True
        sizes = (self.query_offsets, self.key_offsets, self.max_queries, self.max_keys)

        with gathering() as gather, without_cudnn():
            (keys,) = gather(key, self.keys)
            (values,) = gather(value, self.keys)
            if sinks is not None:
                sequences = FlashSequences(*sizes, keys_before=self.window_size[0], scale=scale)
                return FlashWithSinks.apply(query[self.queries], keys, values, sinks, sequences)
            return varlen_attn(query[self.queries], keys, values, *sizes, **options)
