"""This module draws a token from each row of logits."""

import torch
from torch import Tensor

from tepo_kernels import token_logprobs

from .base import Truncation

# Sorting all tokens would be slow. We look at this many, and at more while some nucleus is larger.
FIRST_LOOK = 64


def _nucleus(probs: Tensor, truncation: Truncation) -> tuple[Tensor, Tensor]:
    """Returns each row's likeliest ids and their probabilities, with -1 and 0 past the cut."""
    vocab = probs.shape[1]
    most = min(truncation.top_k or vocab, vocab)
    count = most if truncation.top_k else min(FIRST_LOOK, most)
    while True:
        top_probs, ids = probs.topk(count)
        mass = top_probs.cumsum(-1)
        total = mass[:, -1:] if truncation.top_k else 1  # top_p applies to what top_k has left.
        needed = (truncation.top_p or torch.inf) * total
        if count == most or (mass[:, -1:] >= needed).all():
            is_inside = mass - top_probs < needed
            return ids.where(is_inside, -1), top_probs.where(is_inside, 0)
        count = min(16 * count, most)


def draw(
    logits: Tensor, temperature: float, generator: torch.Generator, truncation: Truncation | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Returns each row's token, its log-prob and its support."""
    if not temperature:
        tokens = logits.argmax(-1)
        return tokens, token_logprobs(logits, tokens), None

    probs = (logits.float() / temperature).softmax(-1)
    support = None
    if truncation:
        support, probs = _nucleus(probs, truncation)

    # Inverting the CDF takes one random number for each row, and not one for each logit.
    cdf = probs.cumsum_(-1)
    level = (1 - torch.rand(len(cdf), 1, device=cdf.device, generator=generator)) * cdf[:, -1:]
    tokens = torch.searchsorted(cdf, level).clamp_(max=cdf.shape[1] - 1)
    if support is not None:
        tokens = support.gather(1, tokens)
        tokens = tokens.where(tokens >= 0, logits.argmax(-1, True))  # A GPU's sums may creep past the cut.
    tokens = tokens[:, 0]
    return tokens, token_logprobs(logits, tokens, temperature=temperature, support=support), support
