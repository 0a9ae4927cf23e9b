"""Attention over one flat row.

`interface` plugs into transformers, `segments` says who attends to whom, and `varlen` or `buckets` computes it.
"""

from .buckets import without_cudnn
from .interface import Pass

__all__ = ["Pass", "without_cudnn"]
