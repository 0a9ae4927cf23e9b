"""TEPO's baselines and relatives, on the [B,T] output of `token_logprobs` or `linear_token_logprobs`.

Each takes `(logp, old_logp, adv, mask, *, num_tokens=None, ...)` as `tepo_loss` does, and returns a loss to minimise.
Below, d = logp - old_logp, r = exp(d), s is a sequence's geometric-mean ratio, and sg stops the gradient.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._op import shapes
from ._op.loss import tepo_loss
from ._op.objective import adv_is_per_token, clip_range, divisor_or_count
from ._op.primitives import stats_dtype
from ._op.values import boolean_mask

__all__ = [
    "cispo",
    "clip_cov",
    "clip_higher",
    "entropy_advantage",
    "grpo",
    "gspo",
    "kl",
    "kl_cov",
    "max_entropy",
    "prefix_is",
    "reinforce",
    "tepo",
]

Count = float | Tensor | None


class _Tokens(NamedTuple):
    """Checked [B,T] inputs, all 0 under the mask."""

    logp: Tensor
    d: Tensor
    adv: Tensor
    mask: Tensor
    divisor: Tensor | float

    def mean(self, values: Tensor) -> Tensor:
        return values.where(self.mask, 0).sum() / self.divisor

    def unmasked(self, name: str, values: Tensor) -> Tensor:
        shapes.check_like(name, values, "mask", self.mask)
        return values.where(self.mask, 0)

    def sequence_ratio(self) -> Tensor:
        return torch.exp(self.d.sum(1, keepdim=True) / self.mask.sum(1, keepdim=True).clamp(min=1))

    def covariance(self) -> Tensor:
        """(A - mean A)(logp - mean logp), with the means over this call's tokens."""
        count, logp = self.mask.sum().clamp(min=1), self.logp.detach()
        return (self.adv - self.adv.sum() / count) * (logp - logp.sum() / count)

    def top(self, score: Tensor, among: Tensor, share: float) -> Tensor:
        """Marks the highest-scoring of `among`: that share of all the tokens, and at least one."""
        rank = score.where(among & self.mask, -torch.inf).flatten().argsort(descending=True, stable=True).argsort()
        return (rank.view_as(among) < (self.mask.sum().double() * share).floor().clamp(min=1)) & among & self.mask


def _tokens(logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, num_tokens: Count) -> _Tokens:
    shapes.check_floats("logp", logp)
    shapes.check_like("mask", mask, "logp", logp)
    if mask.dim() != 2:
        raise ValueError(f"logp is {shapes.shape(logp)}, but must be [B,T]: the output of token_logprobs.")
    if old_logp is not None:
        shapes.check_like("old_logp", old_logp, "mask", mask)
    adv = adv if adv_is_per_token(adv, mask, len(mask)) else adv.reshape(-1, 1)
    mask = boolean_mask(mask.detach())
    logp = logp.to(stats_dtype(logp.dtype)).where(mask, 0)
    d = (logp - (logp if old_logp is None else old_logp).detach().to(logp.dtype)).where(mask, 0)
    adv = adv.detach().to(logp.dtype).where(mask, 0)
    return _Tokens(logp, d, adv, mask, divisor_or_count(num_tokens, mask, logp.dtype))


def _clip_bites(ratio: Tensor, adv: Tensor, eps: float, eps_high: float | None) -> Tensor:
    low, high = clip_range(eps, eps_high)
    return ((adv >= 0) & (ratio > high)) | ((adv < 0) & (ratio < low))


def _clipped(log_ratio: Tensor, adv: Tensor, eps: float, eps_high: float | None) -> Tensor:
    """min(ratio A, clip(ratio) A), written so that a clipped ratio may overflow without harm to the gradient."""
    ratio = log_ratio.detach().exp()
    bites = _clip_bites(ratio, adv, eps, eps_high)
    return adv * torch.where(bites, ratio.clamp(*clip_range(eps, eps_high)), log_ratio.where(~bites, 0).exp())


def tepo(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *,
    num_tokens: Count = None, eps: float = 0.2, eps_high: float | None = None,
) -> Tensor:  # fmt: skip
    """min(s A, clip(s) A)."""
    return tepo_loss(logp, old_logp, adv, mask, num_tokens=num_tokens, eps=eps, eps_high=eps_high)


def grpo(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *,
    num_tokens: Count = None, eps: float = 0.2, eps_high: float | None = None,
) -> Tensor:  # fmt: skip
    """min(r A, clip(r) A), with DAPO's token mean."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    return -t.mean(_clipped(t.d, t.adv, eps, eps_high))


def clip_higher(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *,
    num_tokens: Count = None, eps: float = 0.2, eps_high: float = 0.28,
) -> Tensor:  # fmt: skip
    """`grpo` with a higher upper clip."""
    return grpo(logp, old_logp, adv, mask, num_tokens=num_tokens, eps=eps, eps_high=eps_high)


def clip_cov(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *,
    num_tokens: Count = None, eps: float = 0.2, eps_high: float | None = None,
    share: float = 2e-4, cov_low: float = 1.0, cov_high: float = 5.0, generator: torch.Generator | None = None,
) -> Tensor:  # fmt: skip
    """`grpo` without a random `share` of the tokens, drawn from the unclipped whose covariance lies in the range."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    cov = t.covariance()
    among = (cov > cov_low) & (cov < cov_high) & ~_clip_bites(t.d.exp(), t.adv, eps, eps_high)
    dropped = t.top(torch.rand(cov.shape, device=cov.device, generator=generator), among, share)
    return -t.mean(_clipped(t.d, t.adv.where(~dropped, 0), eps, eps_high))


def kl_cov(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *,
    num_tokens: Count = None, beta: float = 1.0, share: float = 2e-4,
) -> Tensor:  # fmt: skip
    """The unclipped r A, less beta |d| on the `share` of the tokens with the largest covariance."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    return -t.mean(t.d.exp() * t.adv - beta * t.d.abs() * t.top(t.covariance(), t.mask, share))


def entropy_advantage(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *, entropy: Tensor,
    num_tokens: Count = None, eps: float = 0.2, eps_high: float | None = None, alpha: float = 4e-4, kappa: float = 2.0,
) -> Tensor:  # fmt: skip
    """`grpo` with A + min(alpha sg(H), |A| / kappa)."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    bonus = torch.minimum(alpha * t.unmasked("entropy", entropy).detach(), t.adv.abs() / shapes.number("kappa", kappa))
    return -t.mean(_clipped(t.d, t.adv + bonus, eps, eps_high))


def max_entropy(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *, entropy: Tensor,
    num_tokens: Count = None, eps: float = 0.2, eps_high: float | None = None, beta: float = 1e-3,
) -> Tensor:  # fmt: skip
    """`tepo` with a bonus of beta H."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    bonus = beta * t.mean(t.unmasked("entropy", entropy))
    return tepo(logp, old_logp, adv, mask, num_tokens=num_tokens, eps=eps, eps_high=eps_high) - bonus


def kl(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *, ref_logp: Tensor,
    num_tokens: Count = None, eps: float = 0.2, eps_high: float | None = None, beta: float = 0.04,
) -> Tensor:  # fmt: skip
    """`tepo` with a penalty of beta (exp(k) - 1 - k), k = ref_logp - logp: the k3 estimate of KL to a reference."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    k = t.unmasked("ref_logp", ref_logp).detach() - t.logp
    penalty = beta * t.mean(k.expm1() - k)
    return tepo(logp, old_logp, adv, mask, num_tokens=num_tokens, eps=eps, eps_high=eps_high) + penalty


def reinforce(logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *, num_tokens: Count = None) -> Tensor:
    """sg(s) A logp, with no clip."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    return -t.mean(t.sequence_ratio().detach() * t.adv * t.logp)


def prefix_is(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *,
    num_tokens: Count = None, eps: float = 0.2, eps_high: float | None = None,
) -> Tensor:  # fmt: skip
    """The clipped objective with each token's ratio the geometric mean of r up to it."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    return -t.mean(_clipped(t.d.cumsum(1) / t.mask.cumsum(1).clamp(min=1), t.adv, eps, eps_high))


def gspo(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *,
    num_tokens: Count = None, num_sequences: Count = None, eps: float = 3e-4, eps_high: float | None = 4e-4,
) -> Tensor:  # fmt: skip
    """min(s A, clip(s) A), averaged over non-empty sequences: `num_sequences` is its divisor, never `num_tokens`."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    lengths = t.mask.sum(1, keepdim=True)
    count = divisor_or_count(num_sequences, lengths > 0, t.logp.dtype)
    return tepo(logp, old_logp, t.adv / lengths.clamp(min=1), mask, num_tokens=count, eps=eps, eps_high=eps_high)


def cispo(
    logp: Tensor, old_logp: Tensor | None, adv: Tensor, mask: Tensor, *,
    num_tokens: Count = None, eps_high: float = 0.2,
) -> Tensor:  # fmt: skip
    """sg(min(r, 1 + eps_high)) A logp."""
    t = _tokens(logp, old_logp, adv, mask, num_tokens)
    return -t.mean(t.d.detach().exp().clamp(max=clip_range(0, eps_high)[1]) * t.adv * t.logp)
