"""The TEPO objective in plain autograd: the truth that every kernel is tested against.

From Lin et al., "Token-Level Policy Optimization" (arXiv 2510.09369). The paper maximises; this is the negative.
It computes in the dtype it is given, so pass fp64 for a ground truth.
"""

import math

import torch
from torch import Tensor


def _could_be_drawn(support: Tensor | tuple[Tensor, Tensor], labels: Tensor, mask: Tensor, vocab: int) -> Tensor:
    """[B,T,V]: the label, and the ids of the support."""
    if isinstance(support, Tensor):
        ids = support
    else:
        rows = support[0].split(support[1].flatten().tolist())
        ids = torch.nn.utils.rnn.pad_sequence(list(rows), True, -1).unflatten(0, labels.shape)
    ids = torch.cat([ids.where(ids >= 0, labels[..., None]), labels[..., None]], -1).where(mask[..., None], 0)
    return mask.new_zeros(*labels.shape, vocab).scatter(-1, ids, True)


def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor,
    *,
    temperature: float = 1.0,
    softcap: float | None = None,
    support: Tensor | tuple[Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The log-prob of each label and the entropy at each position: [B,T,V] -> two of [B,T], 0 where masked."""
    mask = mask.bool()
    logits = logits.where(mask[..., None], 0)
    if softcap is not None:
        logits = softcap * torch.tanh(logits / softcap)
    if support is not None:
        logits = logits.masked_fill(~_could_be_drawn(support, labels, mask, logits.shape[-1]), -torch.inf)
    log_softmax = (logits / temperature).log_softmax(-1)
    logp = log_softmax.gather(-1, labels.where(mask, 0)[..., None]).squeeze(-1)
    entropy = -(log_softmax.exp() * log_softmax.nan_to_num(neginf=0)).sum(-1)
    return logp.where(mask, 0), entropy.where(mask, 0)


def logprobs_at(
    logits: Tensor, ids: Tensor, mask: Tensor, *, temperature: float = 1.0, softcap: float | None = None
) -> Tensor:
    """The log-probs of [B,T,K] ids, normalised over the whole vocabulary. They are 0 under the mask and at -1."""
    is_wanted = mask.bool()[..., None] & (ids >= 0)
    logits = logits.where(mask.bool()[..., None], 0)
    if softcap is not None:
        logits = softcap * torch.tanh(logits / softcap)
    return (logits / temperature).log_softmax(-1).gather(-1, ids.where(is_wanted, 0)).where(is_wanted, 0)


def _kl(log_p: Tensor, log_q: Tensor) -> Tensor:
    """KL(p || q). A token that p rules out adds nothing."""
    return (log_p.exp() * (log_p - log_q).where(log_p > -torch.inf, 0)).sum(-1)


def token_divergence(
    logits: Tensor,
    target_logits: Tensor,
    mask: Tensor,
    *,
    kind: str = "reverse_kl",
    beta: float = 0.5,
    temperature: float = 1.0,
    softcap: float | None = None,
    target_softcap: float | None = None,
    vocab_size: int | None = None,
) -> Tensor:
    """How far the model's p is from the target's q at each position: two of [B,T,V] -> [B,T], 0 where masked."""

    def log_softmax(side: Tensor, cap: float | None) -> Tensor:
        side = side[..., :vocab_size].where(mask.bool()[..., None], 0)
        if cap is not None:
            side = cap * torch.tanh(side / cap)
        return (side / temperature).log_softmax(-1)

    log_p = log_softmax(logits, softcap)
    log_q = log_softmax(target_logits.detach(), target_softcap)
    if kind == "reverse_kl":
        return _kl(log_p, log_q).where(mask.bool(), 0)
    if kind == "forward_kl":
        return _kl(log_q, log_p).where(mask.bool(), 0)

    is_possible = (log_p > -torch.inf) | (log_q > -torch.inf)
    log_m = torch.logaddexp(log_p.where(is_possible, 0) + math.log(1 - beta), log_q + math.log(beta))
    return (beta * _kl(log_q, log_m) + (1 - beta) * _kl(log_p, log_m)).where(mask.bool(), 0)


def tepo_loss(
    logits: Tensor,  # [B,T,V], or [B,T] log-probs
    old_logp: Tensor | None,  # [B,T]
    adv: Tensor,  # [B], [B,1] or [B,T]
    mask: Tensor,  # [B,T]
    labels: Tensor | None = None,  # [B,T]
    *,
    eps: float = 0.2,
    eps_high: float | None = None,
    temperature: float = 1.0,
    softcap: float | None = None,
    num_tokens: float | Tensor | None = None,
    support: Tensor | tuple[Tensor, Tensor] | None = None,  # [B,T,K] ids with -1 for none, or (ids, counts)
) -> Tensor:
    """-(1/N) sum_it m_it min(s_i A_it, clip(s_i) A_it), where s_i is sequence i's geometric-mean ratio."""
    mask, logp = mask.bool(), logits
    if labels is not None:
        logp, _ = token_logprobs(logits, labels, mask, temperature=temperature, softcap=softcap, support=support)
    old_logp = logp.detach() if old_logp is None else old_logp
    adv = (adv[:, None] if adv.dim() == 1 else adv).where(mask, 0)

    n = mask.sum(-1, keepdim=True)
    ratio = torch.exp((logp - old_logp).where(mask, 0).sum(-1, keepdim=True) / n.clamp(min=1))
    clipped = ratio.clamp(1 - eps, 1 + (eps if eps_high is None else eps_high))
    objective = torch.minimum(ratio * adv, clipped * adv)
    return -objective.sum() / (n.sum().clamp(min=1) if num_tokens is None else num_tokens)
