"""Faults that users of similar kernels have met."""

import math

import pytest
import torch
from support.batches import (
    DTYPES,
    Batch,
    assert_exact,
    assert_gradient,
    logprobs,
    loss_and_grad,
    make_batch,
    on,
    relative_error,
    true_loss_and_grad,
)
from support.targets import FAST_TARGETS
from torch.testing import assert_close

from tepo_kernels import group_advantages, reference, tepo_loss, token_logprobs


@pytest.mark.parametrize("shape", [(3, 1), (1, 3)])
def test_offsets_past_2_to_the_31(target, shape):
    batch, stride = make_batch(*shape, dtype=torch.bfloat16), 2**30 + 5
    storage = torch.empty(2 * stride + 211, dtype=torch.bfloat16, device=target.device)  # hardly any page is touched
    logits = storage.as_strided(batch.logits.shape, (stride, stride, 1)).copy_(batch.logits).requires_grad_()
    loss = tepo_loss(logits, *(on(target, tensor) for tensor in batch[1:]), inplace=True, backend=target.backend)
    assert_gradient(target, torch.autograd.grad(loss, logits)[0], true_loss_and_grad(batch)[1])


@pytest.mark.parametrize("target", FAST_TARGETS, ids=str, indirect=True)
def test_a_length_past_the_limit_of_a_small_grid_axis(target):
    assert_exact(target, make_batch(1, 65_536, 8))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_leading_block_of_minus_infinity(target, dtype):
    logits = torch.full((1, 100_000), -torch.inf, dtype=dtype)
    logits[0, 50_000] = 3
    leaf, logp, entropy = logprobs(target, logits, [50_000])
    assert logp.item() == entropy.item() == 0
    assert not torch.autograd.grad(logp + entropy, leaf)[0].any()


@pytest.mark.parametrize("logits", [torch.tensor([[0, -torch.inf]]), torch.tensor([[65504, -65504]]).half()])
def test_an_impossible_token_adds_no_entropy(target, logits):
    leaf, _, entropy = logprobs(target, logits, [0])
    assert entropy.item() == 0 and not torch.autograd.grad(entropy, leaf)[0].any()


def test_an_impossible_label_has_a_log_prob_of_minus_infinity(target):
    _, logp, entropy = logprobs(target, torch.tensor([[0, -torch.inf, 0]]), [1])
    assert logp.item() == -math.inf and entropy.item() == pytest.approx(math.log(2))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("softcap", [None, 30.0])
def test_tail_lanes_are_not_logits(target, dtype, softcap):
    _, logp, entropy = logprobs(target, torch.full((1, 257), -20, dtype=dtype), [5], softcap=softcap)
    assert_close(torch.cat([-logp, entropy]), torch.full((2,), math.log(257)), rtol=1e-6, atol=0)


@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize(
    "restride",
    [
        lambda x: torch.cat([x, x[:, :1]], 1)[:, :-1],
        lambda x: x.transpose(0, 1).contiguous().transpose(0, 1),
        lambda x: x.repeat_interleave(2, -1)[..., ::2],
        lambda x: torch.cat([x[..., :1], x], -1)[..., 1:],
    ],
    ids=["sliced", "transposed", "every other", "offset"],
)
def test_strides_are_not_assumed(target, restride, inplace):
    batch = make_batch(dtype=torch.bfloat16, adv=torch.randn(2, 2), mask=[[1, 1], [0, 1]])
    assert_exact(target, Batch(*map(restride, batch)), inplace=inplace)


def test_an_upstream_gradient_of_stride_0(target):
    logits, _, _, mask, labels = make_batch(1, 3)
    leaf, logp, entropy = logprobs(target, logits, labels)
    exact = logits.double().requires_grad_()
    (logp.sum() + entropy.sum()).backward()
    sum(part.sum() for part in reference.token_logprobs(exact, labels, mask)).backward()
    assert_gradient(target, leaf.grad, exact.grad)


def test_autograd_sees_the_inplace_write(target):
    source, *rest = (on(target, tensor) for tensor in make_batch(1, 1))
    logits = source.requires_grad_().tanh()  # which saves its result
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        tepo_loss(logits, *rest, inplace=True, backend=target.backend).backward()
    loss = tepo_loss(source * 1, *rest, inplace=True, backend=target.backend)
    loss.backward(retain_graph=True)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("shape", [(2, 2), (0, 2), (2, 0)])
def test_a_batch_without_tokens_gives_zeros_on_the_graph(target, shape):
    zeros = torch.zeros(shape)
    batch = Batch(torch.randn(*shape, 9), zeros, torch.ones(shape[0]), zeros, zeros.long())
    for options in ({}, {"num_tokens": 0}):
        loss, grad = loss_and_grad(target, batch, **options)
        assert loss == 0 and torch.equal(grad, torch.zeros_like(batch.logits))


def test_whatever_lies_under_the_mask_has_no_effect(target):
    clean = make_batch(3, 2, adv=torch.randn(3, 2), mask=[[1, 0], [0, 0], [0, 1]])
    dirty = Batch(*(tensor.clone() for tensor in clean))
    dirty.logits[~clean.mask], dirty.old_logp[~clean.mask] = torch.nan, torch.nan
    dirty.adv[~clean.mask], dirty.labels[~clean.mask] = torch.inf, 2**40
    assert_close(loss_and_grad(target, dirty), assert_exact(target, clean), rtol=0, atol=0)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("column", [0, 100, 210])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_nan_in_a_live_row_reaches_the_loss_and_the_gradient(target, dtype, column, value):
    batch = make_batch(1, 1, dtype=dtype)._replace(old_logp=None, labels=torch.tensor([[0]]))
    batch.logits[0, 0, column] = value
    loss, grad = loss_and_grad(target, batch)
    assert loss.isnan() and grad.isnan().any()


def test_a_confident_token_keeps_its_gradient(target):
    batch = make_batch(1, 1, spread=0.1)._replace(old_logp=None)
    batch.logits[0, 0, batch.labels] += 20
    assert_exact(target, batch)
    expected, _ = reference.token_logprobs(batch.logits.double(), batch.labels, batch.mask)
    assert relative_error(logprobs(target, batch.logits, batch.labels)[1], expected) < 1e-5


def test_large_logits_lose_no_digits(target):
    batch = make_batch(1, 2)
    assert_exact(target, batch._replace(logits=batch.logits + 30_000, old_logp=None))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_the_ratio_is_exactly_1_on_policy(target, dtype):
    logits, _, *rest = (on(target, tensor) for tensor in make_batch(1, 2, dtype=dtype))
    options = {"temperature": 0.7, "backend": target.backend}
    _, stats = tepo_loss(logits, token_logprobs(logits, rest[2], **options), *rest, return_stats=True, **options)
    assert stats.ratio.item() == 1 and stats.approx_kl.item() == 0


def test_tokens_are_averaged_not_sequences(target):
    mask = torch.arange(9) < torch.tensor([[1], [9]])
    loss, _ = loss_and_grad(target, (torch.randn(2, 9), None, torch.tensor([1.0, -1.0]), mask))
    assert loss.item() == pytest.approx(0.8)


def test_equal_rewards_give_no_advantage():
    rewards = torch.tensor([[0.7] * 8, [1, 0, 0, 0, 0, 1, 0, 0.5]])
    advantages = group_advantages(rewards)
    assert not advantages[0].any() and not group_advantages(torch.rand(3, 1)).any()
    assert_close(advantages[1], (rewards[1] - rewards[1].mean()) / (rewards[1].std() + 1e-6))
    assert_close(group_advantages(torch.tensor([[True, False]])), torch.tensor([[1, -1]]) * 0.5 / (0.5**0.5 + 1e-6))
