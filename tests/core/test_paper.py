"""The identities and lemmas that docs/paper.md maps, checked numerically."""

import pytest
import torch
from torch.testing import assert_close

from tepo_kernels import token_logprobs

VOCAB = 9


def entropy_of(logits):
    return token_logprobs(logits[None], torch.zeros(1).long(), return_entropy=True)[1][0]


def entropy_change(logits, step):
    """Per unit of a small step, by central differences."""
    return ((entropy_of(logits + 1e-5 * step) - entropy_of(logits - 1e-5 * step)) / 2e-5).item()


def covariance(p, a, b):
    return (p @ (a * b) - (p @ a) * (p @ b)).item()


@pytest.fixture(params=range(5))
def logits(request):
    return 2 * torch.randn(VOCAB, dtype=torch.float64, generator=torch.Generator().manual_seed(request.param))


def test_the_entropy_gradient_has_a_minus_sign(logits):
    p, entropy = logits.softmax(0), entropy_of(logits.requires_grad_())
    assert_close(torch.autograd.grad(entropy, logits)[0], -p * (p.log() + entropy))


def test_the_softmax_policy_gradient_is_probability_times_centred_advantage(logits):
    p, adv = logits.softmax(0), torch.randn_like(logits)
    logp = token_logprobs(logits.requires_grad_().repeat(VOCAB, 1), torch.arange(VOCAB))
    assert_close(torch.autograd.grad(logp.exp() @ adv, logits)[0], p * (adv - p @ adv))


def test_the_first_order_entropy_change_is_minus_a_covariance(logits):
    p, step = logits.softmax(0), torch.randn_like(logits)
    assert entropy_change(logits, step) == pytest.approx(-covariance(p, p.log(), step), abs=1e-8)


def test_a_sampled_tokens_advantage_moves_entropy_by_its_sign_only_if_that_token_is_likely(logits):
    p = logits.softmax(0)
    pull = p * (p.log() + entropy_of(logits))
    steps = torch.eye(VOCAB) - p  # each row: the update for one sampled token with A = +1
    changes = torch.tensor([entropy_change(logits, step) for step in steps], dtype=torch.float64)
    assert_close(changes, p @ pull - pull, atol=1e-8, rtol=0)
    assert changes[p.argmax()] < 0 < changes[p.argmin()]  # so for the rarest token, both signs are the other way
    assert entropy_change(logits, -steps[p.argmax()]) > 0 > entropy_change(logits, -steps[p.argmin()])
