"""`tepo_loss` against the reference, on every back end."""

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
    true_loss_and_grad,
)
from torch.testing import assert_close

from tepo_kernels import reference, tepo_loss, token_logprobs


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("spread", [0.1, 2.0, 12.0], ids=["flat", "usual", "peaked"])
def test_loss_and_gradient_match_the_reference(target, dtype, spread):
    assert_exact(target, make_batch(vocab=9001, dtype=dtype, spread=spread), upstream=256.0)


@pytest.mark.parametrize("vocab", [1, 2, 7, 8, 9, 31, 32, 33, 1023, 2049, 8192, 8199, 50_257])
def test_every_column_counts_at_any_width(target, vocab):
    batch = make_batch(2, 1, vocab, torch.bfloat16)
    batch.logits[..., [0, -1]] = 9  # so that losing either end shows
    batch = batch._replace(old_logp=None, labels=torch.tensor([[vocab // 2], [vocab - 1]]))
    assert_exact(target, batch._replace(logits=batch.logits.float()))
    assert_exact(target, batch)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("softmax", [{"temperature": 0.6}, {"softcap": 5.0}, {"temperature": 1.7, "softcap": 30.0}])
def test_temperature_and_softcap(target, dtype, softmax):
    assert_exact(target, make_batch(dtype=dtype, spread=6.0, **softmax), upstream=64.0, **softmax)


def test_the_clip_kills_only_the_side_that_the_advantage_favours(target):
    batch = make_batch(5, 1, log_ratios=[0.5, 0.5, -0.5, -0.5, 0.0], adv=[1.0, -1.0, 1.0, -1.0, 0.0])
    _, grad = assert_exact(target, batch)
    assert grad.flatten(1).any(1).tolist() == [False, True, True, False, False]


def test_eps_high_moves_only_the_upper_edge(target):
    batch = make_batch(2, 1, log_ratios=[math.log(1.25), math.log(0.75)], adv=[1.0, -1.0])
    _, grad = assert_exact(target, batch, eps_high=0.28)
    assert grad.flatten(1).any(1).tolist() == [True, False]
    _, grad = assert_exact(target, batch, eps=0.3)
    assert grad.flatten(1).any(1).tolist() == [True, True]


def test_a_clipped_ratio_may_overflow(target):
    loss, grad = loss_and_grad(target, make_batch(1, 1, log_ratios=[800.0], adv=[2.0]))
    assert loss.item() == pytest.approx(-2.4) and not grad.any()


def test_a_case_worked_by_hand(target):
    # p = (1/4, 3/4) twice, labels 0 then 1, old probabilities 1/4 and 1/3: s = sqrt(9/4) = 1.5.
    # With A = -2 the clip does not bite: loss = 3, and c = 3 / 2.
    logits = torch.tensor([[[1.0, 3.0]] * 2]).log()
    old_logp = torch.tensor([[1 / 4, 1 / 3]]).log()
    batch = Batch(logits, old_logp, torch.tensor([-2.0]), torch.ones(1, 2), torch.tensor([[0, 1]]))
    loss, grad = loss_and_grad(target, batch)
    assert_close(loss, torch.tensor(3.0))
    assert_close(grad, 1.5 * torch.tensor([[[3 / 4, -3 / 4], [-1 / 4, 1 / 4]]]))


def test_algorithm_1_step_by_step_with_per_token_advantages(target):
    adv, mask = torch.tensor([[2.0, -1.0, 0.5], [-1.0, 9.0, 3.0]]), torch.tensor([[1, 1, 1], [1, 0, 1]])
    batch = make_batch(2, 3, log_ratios=[0.4, 0.1], adv=adv, mask=mask)
    softmax, chosen = batch.logits.softmax(-1), torch.nn.functional.one_hot(batch.labels, 211)
    n = mask.sum(1)
    ratio = (((softmax * chosen).sum(-1).log() - batch.old_logp) * mask).sum(1).div(n).exp()
    open_gate = ~(((adv > 0) & (ratio[:, None] > 1.2)) | ((adv < 0) & (ratio[:, None] < 0.8)))
    dratio = -(mask * open_gate * adv).sum(1) / n.sum()
    c = dratio * ratio / n
    assert_close(assert_exact(target, batch)[1], (c[:, None] * mask)[..., None] * (chosen - softmax))


def test_gradcheck_in_fp64():
    logits, *rest = make_batch(3, 3, 7, torch.float64, log_ratios=[0.1, 0.5, -0.5], mask=torch.rand(3, 3) < 0.8)
    logits.requires_grad_()
    options = {"temperature": 0.9, "softcap": 8.0}
    assert tepo_loss(logits, *rest).dtype == torch.float64
    assert torch.autograd.gradcheck(lambda x: tepo_loss(x, *rest, **options), logits)
    assert torch.autograd.gradcheck(lambda x: token_logprobs(x, rest[3], return_entropy=True, **options), logits)


def test_every_call_form_gives_the_same_bits(target):
    logits, old_logp, adv, mask, labels = batch = make_batch(vocab=64, mask=[[1, 0], [1, 1]])
    expected = loss_and_grad(target, batch)
    ids = labels.masked_fill(~mask, -100)
    forms = [
        (logits, old_logp, adv, ids),
        (logits, old_logp, adv[:, None], torch.ones_like(mask), ids.int()),
        (logits, old_logp.double(), adv[:, None].expand(2, 2), mask.float(), labels),
    ]
    for form in forms:
        assert_close(loss_and_grad(target, form), expected, rtol=0, atol=0)


def test_gathered_log_probs_need_no_labels(target):
    batch = make_batch(3, 700, 5, log_ratios=[0.1, 0.5, -0.5], mask=torch.rand(3, 700) < 0.7)
    logp, _ = reference.token_logprobs(batch.logits, batch.labels, batch.mask)
    assert_exact(target, batch._replace(logits=logp, labels=None))


def test_a_spare_last_position_is_ignored(target):
    batch = make_batch()
    longer = torch.cat([batch.logits, torch.full((2, 1, 211), torch.nan)], 1)
    loss, grad = loss_and_grad(target, batch._replace(logits=longer))
    assert_close((loss, grad[:, :-1]), loss_and_grad(target, batch))
    assert not grad[:, -1].any()


@pytest.mark.parametrize("num_tokens", [40, torch.tensor(40), torch.tensor([40.0])])
def test_num_tokens_is_the_divisor(target, num_tokens):
    batch = make_batch(1, 2)
    expected = true_loss_and_grad(batch, num_tokens=40)
    assert_close(loss_and_grad(target, batch, num_tokens=num_tokens), expected, check_dtype=False)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_inplace_leaves_the_gradient_in_the_logits(target, dtype):
    batch = make_batch(dtype=dtype, mask=[[1, 0], [1, 1]])
    _, expected = loss_and_grad(target, batch)
    logits, *rest = (on(target, tensor) for tensor in batch)
    (grad,) = torch.autograd.grad(
        tepo_loss(logits.requires_grad_(), *rest, inplace=True, backend=target.backend), logits
    )
    assert grad.data_ptr() == logits.data_ptr() and torch.equal(grad.cpu(), expected)


def test_stats_come_from_the_same_read(target):
    batch = make_batch(3, 2, log_ratios=[0.5, 0.1, 0.0], mask=[[1, 1], [0, 1], [0, 0]])
    logits, *rest = (on(target, tensor) for tensor in batch)
    _, stats = tepo_loss(logits.requires_grad_(), *rest, return_stats=True, num_tokens=99, backend=target.backend)
    logp, entropy = reference.token_logprobs(batch.logits.detach(), batch.labels, batch.mask)
    d = (logp - batch.old_logp)[batch.mask]
    expected = (logp, entropy, torch.tensor([0.5, 0.1, 0.0]).exp(), torch.tensor(2 / 3), (d.exp() - 1 - d).mean())
    assert_close(tuple(stats), expected, check_device=False)
    assert not any(value.requires_grad for value in stats)


def test_no_grad_and_autocast_change_nothing(target):
    logits, *rest = (on(target, tensor) for tensor in make_batch(1, 2))
    expected = tepo_loss(logits.requires_grad_(), *rest, backend=target.backend)
    for context in (torch.no_grad(), torch.inference_mode(), torch.autocast(target.device, torch.bfloat16)):
        with context:
            assert torch.equal(tepo_loss(logits, *rest, backend=target.backend), expected)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("softmax", [{}, {"temperature": 0.7, "softcap": 9.0}])
@pytest.mark.parametrize("through_logp", [0.0, 1.0])
def test_log_probs_and_entropy_are_both_differentiable(target, dtype, softmax, through_logp):
    logits, _, _, mask, labels = make_batch(1, 3, 3001, dtype, spread=4.0, mask=[[1, 0, 1]])
    upstream = [through_logp * 64 * torch.randn(1, 3), 64 * torch.randn(1, 3)]
    exact = logits.double().requires_grad_()
    expected = reference.token_logprobs(exact, labels, mask, **softmax)
    leaf, *found = logprobs(target, logits, labels, mask, **softmax)
    assert_close(tuple(found), expected, check_dtype=False, rtol=2e-6, atol=2e-6)
    grads = torch.autograd.grad(found, leaf, upstream), torch.autograd.grad(expected, exact, upstream)
    assert_gradient(target, grads[0][0], grads[1][0])
