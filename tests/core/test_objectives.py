"""Each objective against its formula, written out one token at a time."""

import pytest
import torch
from torch.testing import assert_close

from tepo_kernels import objectives

BATCH, LENGTH, N = 6, 7, 50


@pytest.fixture
def inputs():
    logp, entropy, ref_logp = -3 * torch.rand(3, BATCH, LENGTH, dtype=torch.float64)
    old_logp = logp + 0.3 * torch.randn(BATCH, LENGTH) + torch.linspace(-0.5, 0.5, BATCH)[:, None]
    mask = torch.rand(BATCH, LENGTH) < 0.8
    adv = torch.tensor([2.0, -3.0, 3.0, -1.0, 2.0, -2.0], dtype=torch.float64)
    for tensor in (logp, old_logp, entropy, ref_logp):
        tensor[~mask] = torch.nan
    return logp.requires_grad_(), old_logp, adv, mask, (-entropy).requires_grad_(), ref_logp


class Token:
    def __init__(self, i, t, logp, old_logp, adv, mask, entropy, ref_logp):
        d = logp[i] - old_logp[i]
        self.logp, self.d, self.A, self.H, self.n = logp[i, t], d[t], adv[i], entropy[i, t], mask[i].sum()
        self.r, self.s, self.prefix = d[t].exp(), d[mask[i]].mean().exp(), d[: t + 1][mask[i, : t + 1]].mean().exp()
        self.k = ref_logp[i, t] - logp[i, t]
        self.cov = ((adv[i] - adv[:, None].expand_as(mask)[mask].mean()) * (logp[i, t] - logp[mask].mean())).item()


def tokens_of(inputs):
    return [Token(i, t, *inputs) for i, t in inputs[3].nonzero().tolist()]


def clipped(ratio, adv, eps=0.2, eps_high=0.2):
    return torch.minimum(ratio * adv, ratio.clamp(1 - eps, 1 + eps_high) * adv)


def value_and_gradients(loss, inputs):
    return loss, *torch.autograd.grad(loss, (inputs[0], inputs[4]), materialize_grads=True, retain_graph=True)


FORMULAS = {
    "tepo": lambda t: clipped(t.s, t.A),
    "grpo": lambda t: clipped(t.r, t.A),
    "clip_higher": lambda t: clipped(t.r, t.A, eps_high=0.28),
    "entropy_advantage": lambda t: clipped(t.r, t.A + min(0.4 * t.H.item(), abs(t.A) / 2)),
    "max_entropy": lambda t: clipped(t.s, t.A) + 1e-3 * t.H,
    "kl": lambda t: clipped(t.s, t.A) - 0.04 * (t.k.exp() - 1 - t.k),
    "reinforce": lambda t: t.s.detach() * t.A * t.logp,
    "prefix_is": lambda t: clipped(t.prefix, t.A),
    "gspo": lambda t: clipped(t.s, t.A, 3e-4, 4e-4) / t.n / BATCH * N,
    "cispo": lambda t: min(t.r.item(), 1.2) * t.A * t.logp,
}


def extras(name, inputs):
    needed = {
        "entropy_advantage": {"entropy": inputs[4], "alpha": 0.4},
        "max_entropy": {"entropy": inputs[4]},
        "kl": {"ref_logp": inputs[5]},
    }
    return needed.get(name, {})


@pytest.mark.parametrize("name", FORMULAS)
def test_value_and_gradient_follow_the_formula(name, inputs):
    expected = -sum(map(FORMULAS[name], tokens_of(inputs))) / N
    found = getattr(objectives, name)(*inputs[:4], num_tokens=N, **extras(name, inputs))
    assert_close(value_and_gradients(found, inputs), value_and_gradients(expected, inputs))


@pytest.mark.parametrize(("share", "count"), [(2e-4, 1), (0.1, 3)])
def test_kl_cov_penalises_the_largest_covariances(inputs, share, count):
    tokens = sorted(tokens_of(inputs), key=lambda t: -t.cov)
    expected = -(sum(t.r * t.A for t in tokens) - 0.5 * sum(t.d.abs() for t in tokens[:count])) / len(tokens)
    found = objectives.kl_cov(*inputs[:4], beta=0.5, share=share)
    assert_close(value_and_gradients(found, inputs), value_and_gradients(expected, inputs))


def test_clip_cov_drops_one_random_unclipped_token_in_the_range(inputs):
    tokens, dropped = tokens_of(inputs), set()
    eligible = [t for t in tokens if 1 < t.cov < 5 and clipped(t.r, t.A) == t.r * t.A]
    outcomes = [-sum(clipped(t.r, t.A) for t in tokens if t is not without) / len(tokens) for without in eligible]
    for _ in range(60):
        found = objectives.clip_cov(*inputs[:4])
        index = min(range(len(outcomes)), key=lambda i: abs(outcomes[i] - found))
        assert_close(value_and_gradients(found, inputs), value_and_gradients(outcomes[index], inputs))
        dropped.add(index)
    assert len(dropped) == len(eligible) > 1


@pytest.mark.parametrize("name", objectives.__all__)
def test_an_all_masked_batch_gives_zeros(name, inputs):
    logp, _, adv, mask, *_ = inputs
    loss = getattr(objectives, name)(logp, None, adv, torch.zeros_like(mask), **extras(name, inputs))
    assert not any(part.any() for part in value_and_gradients(loss, inputs))


@pytest.mark.parametrize("name", FORMULAS)
def test_inputs_made_under_inference_mode_are_as_good_as_any(name, inputs):
    with torch.inference_mode():
        made = [tensor.clone() for tensor in inputs]
    same = (inputs[0], *made[1:4], inputs[4], made[5])
    found, expected = (getattr(objectives, name)(*given[:4], **extras(name, given)) for given in (same, inputs))
    assert_close(value_and_gradients(found, inputs), value_and_gradients(expected, inputs))
