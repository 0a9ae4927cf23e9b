"""On-policy, neither the loss nor c_i depends on the logits. So forward need not read them, and backward does once."""

from typing import Any

import torch
from torch import Tensor

from . import primitives
from .autograd import TokenLogprobs
from .softmax import Softmax


def check_on_policy(old_logp: Tensor | None, return_stats: bool) -> None:
    if old_logp is None and not return_stats:
        return
    impossible = "give stats" if return_stats else "find a ratio"
    raise ValueError(
        f"one_pass=True reads no logits in forward, so it cannot {impossible}; it is for an on-policy step, with "
        "old_logp=None and return_stats=False."
    )


def stand_ins(labels: Tensor, vocab: int, dtype: torch.dtype) -> Tensor:
    """Any log-probs give a ratio of 1. A GPU's labels were not checked on the host, so a wild one gives NaN here."""
    zeros = labels.new_zeros(labels.shape, dtype=dtype)
    return zeros if labels.is_cpu else zeros.masked_fill_(labels.clamp(0, vocab - 1) != labels, torch.nan)


class OnePassLogprobs(TokenLogprobs):
    """Has the gradient of the log-probs, and not their values. With no statistics, backward takes one pass."""

    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, labels: Tensor, softmax: Softmax, inplace: bool
    ) -> tuple[Tensor, Tensor | None]:
        ctx.softmax = softmax
        ctx.inplace = inplace
        ctx.save_for_backward(logits, labels, None)
        return stand_ins(labels, logits.shape[-1], primitives.stats_dtype(logits.dtype)), None
