"""All segments in one call of the flash kernel, which aligns its mask and its window to the lower right.

torch has `varlen_attn` with a scale and a window since 2.11. Up to 2.14 at least, it never gives a mask to cuDNN.
"""

import contextlib
import functools
import importlib
import inspect
import itertools
from typing import Any

import torch
from torch import Tensor

from .gathering import Index, gathering
from .segments import Segment

varlen_attn: Any = None
with contextlib.suppress(ImportError):
    varlen_attn = importlib.import_module("torch.nn.attention.varlen").varlen_attn


@functools.cache
def _arguments(function: Any) -> frozenset[str]:
    return frozenset(inspect.signature(function).parameters if function else ())


def takes(head_size: int, dropout: float) -> bool:
    """Given that the flash kernel would. ROCm's is another, whose windows differ from build to build."""
    offered = {"scale", "window_size"} <= _arguments(varlen_attn) and torch.version.hip is None
    return offered and not dropout and head_size % 8 == 0


def groups_heads() -> bool:
    return "enable_gqa" in _arguments(varlen_attn)


class Varlen:
    def __init__(self, segments: list[Segment], window: int | None, device: torch.device) -> None:
        queries, keys = [s.width - s.skipped for s in segments], [s.width for s in segments]
        first = int(segments[0].keys[segments[0].skipped])
        self.queries = slice(first, first + sum(queries))
        self.keys = Index.of([segment.keys for segment in segments], device)._replace(sizes=[sum(keys)])
        self.offsets = [
            torch.tensor([0, *itertools.accumulate(sizes)], dtype=torch.int32, device=device)
            for sizes in (queries, keys)
        ]
        self.longest, self.window = (max(queries), max(keys)), (-1 if window is None else window - 1, 0)

    def __call__(self, query: Tensor, key: Tensor, value: Tensor, scale: float | None, dropout: float) -> Tensor:
        """All are [tokens,heads,size]."""
        options: dict[str, Any] = {"scale": scale, "window_size": self.window}
        options |= {"enable_gqa": True} if query.shape[1] != key.shape[1] else {}
        with gathering() as gather:
            states = query[self.queries], *gather(key, self.keys), *gather(value, self.keys)
            return varlen_attn(*states, *self.offsets, *self.longest, **options)
