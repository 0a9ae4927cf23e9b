"""`one_pass=True` is as exact as two passes, on every back end."""

from unittest import mock

import pytest
import torch
from support.batches import DTYPES, Batch, assert_exact, loss_and_grad, make_batch, on
from torch.testing import assert_close

from tepo_kernels import backends, tepo_loss
from tepo_kernels._op import one_pass as _one_pass


def on_policy(*shape, **options):
    return make_batch(*shape, **options)._replace(old_logp=None)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("softmax", [{}, {"temperature": 0.6, "softcap": 9.0}])
def test_it_matches_the_reference(target, dtype, softmax):
    batch = on_policy(2, 1, 9001, dtype=dtype, spread=6.0, **softmax)
    assert_exact(target, batch, upstream=-300.0, inplace=bool(softmax), one_pass=True, **softmax)


@pytest.mark.parametrize("vocab", [1, 2, 9, 33, 2049, 50_257])
def test_every_column_counts_and_the_maximum_may_come_last(target, vocab):
    batch = on_policy(2, 1, vocab, dtype=torch.bfloat16)._replace(labels=torch.tensor([[vocab // 2], [vocab - 1]]))
    batch.logits[..., 0], batch.logits[..., -1] = 9, 11
    assert_exact(target, batch, one_pass=True, inplace=True)


@pytest.mark.parametrize("lead", [20.0, -200.0], ids=["confident", "far below the maximum"])
def test_a_label_far_from_the_rest(target, lead):
    batch = on_policy(1, 1, 5000, spread=0.1)
    batch.logits[0, 0, batch.labels] += lead
    assert_exact(target, batch._replace(logits=batch.logits + 30_000), one_pass=True)


def test_whole_blocks_of_minus_infinity(target):
    batch = on_policy(1, 1, 20_000)._replace(labels=torch.tensor([[12_000]]))
    batch.logits[..., :9000] = batch.logits[..., 15_000:] = -torch.inf
    assert_exact(target, batch, one_pass=True)


def test_dead_and_masked_rows_are_never_read(target):
    clean = on_policy(2, 2, adv=[0.0, 2.0], mask=[[1, 1], [0, 1]])
    dirty = clean._replace(logits=clean.logits.clone())
    dirty.logits[0] = dirty.logits[1, 0] = torch.nan
    expected = assert_exact(target, clean, one_pass=True)
    assert_close(loss_and_grad(target, dirty, one_pass=True), expected, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_nan_reaches_the_gradient_and_not_the_loss(target, dtype, value):
    batch = on_policy(1, 1, dtype=dtype)
    batch.logits[0, 0, 100] = value
    loss, grad = loss_and_grad(target, batch, one_pass=True)
    assert loss == -1.5 and grad.isnan().all()


def test_every_layout_takes_it(target):
    batch = on_policy(2, 2, dtype=torch.bfloat16, adv=torch.randn(2, 2), mask=[[1, 1], [0, 1]])
    expected = assert_exact(target, batch, num_tokens=7, one_pass=True)
    longer = torch.nn.functional.pad(batch.logits, (1, 0, 0, 1))[..., 1:]
    loss, grad = loss_and_grad(target, batch._replace(logits=longer), num_tokens=7, one_pass=True)
    assert_close((loss, grad[:, :-1]), expected)
    flat = Batch(*(None if tensor is None else tensor.flatten(0, 1) for tensor in batch))
    loss, grad = loss_and_grad(target, flat, num_tokens=7, cu_seqlens=torch.tensor([0, 2, 4]), one_pass=True)
    assert_close((loss, grad.view(2, 2, -1)), expected)


def test_only_backward_touches_the_logits(target, monkeypatch):
    spy = mock.Mock(wraps=backends.load(target.backend))
    monkeypatch.setattr(backends, "select", lambda *_: spy)
    logits, *rest = (on(target, tensor) for tensor in on_policy(1, 1))
    loss = tepo_loss(logits.requires_grad_(), *rest, one_pass=True, inplace=True)
    assert [name for name, *_ in spy.method_calls] == ["sequence_terms"]
    loss.backward(retain_graph=True)
    assert [name for name, *_ in spy.method_calls] == ["sequence_terms", "one_pass"]
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_it_is_refused_where_forward_needs_the_logits():
    with pytest.raises(ValueError, match="cannot find a ratio"):
        tepo_loss(*make_batch(), one_pass=True)
    with pytest.raises(ValueError, match="cannot give stats"):
        tepo_loss(*on_policy(), one_pass=True, return_stats=True)


def test_off_the_cpu_a_wild_label_gives_nan():
    with mock.patch.object(torch.Tensor, "is_cpu", False):
        found = _one_pass.stand_ins(torch.tensor([0, 8, 9, -1]), 9, torch.float32)
    assert found.isnan().tolist() == [False, False, True, True]
