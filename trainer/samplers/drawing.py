"""From a step's logits to its tokens."""

import torch
from torch import Tensor

from tepo_kernels import token_logprobs

from .base import Truncation

FIRST_LOOK = 64  # tokens, and 16 times as many while some row's nucleus is larger. Sorting all would cost far more.


def _nucleus(logits: Tensor, temperature: float, truncation: Truncation) -> tuple[Tensor, Tensor]:
    """[rows,K]: the likeliest ids and their probabilities, with -1 and 0 past the cut."""
    most = min(truncation.top_k or logits.shape[1], logits.shape[1])
    probs, count = (logits.float() / temperature).softmax(-1), most if truncation.top_k else min(FIRST_LOOK, most)
    while True:
        kept, ids = probs.topk(count)
        mass = kept.cumsum(-1)
        needed = (truncation.top_p or torch.inf) * (mass[:, -1:] if truncation.top_k else 1)
        if count == most or (mass[:, -1:] >= needed).all():
            inside = mass - kept < needed
            return ids.where(inside, -1), kept.where(inside, 0)
        count = min(16 * count, most)


def draw(
    logits: Tensor, temperature: float, generator: torch.Generator, truncation: Truncation | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Each row's token, log-prob and support. Inverting the CDF takes one random number a row, not one a logit."""
    if not temperature:
        return (tokens := logits.argmax(-1)), token_logprobs(logits, tokens), None
    support, probs = (
        _nucleus(logits, temperature, truncation) if truncation else (None, (logits.float() / temperature).softmax(-1))
    )
    cdf = probs.cumsum_(-1)
    level = (1 - torch.rand(len(cdf), 1, device=cdf.device, generator=generator)) * cdf[:, -1:]
    places = torch.searchsorted(cdf, level).clamp_(max=cdf.shape[1] - 1)
    # A GPU's sums may creep past the cut, and a NaN leaves no id at all.
    tokens = (
        places
        if support is None
        else support.gather(1, places).where(support.gather(1, places) >= 0, logits.argmax(-1, True))
    )
    return tokens[:, 0], token_logprobs(logits, tokens[:, 0], temperature=temperature, support=support), support
