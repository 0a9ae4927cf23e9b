"""Changes to a batch that must change nothing."""

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from support.batches import Batch, assert_exact, loss_and_grad, make_batch
from support.targets import TARGETS
from torch.testing import assert_close


@st.composite
def cases(draw, most):
    batch, length, vocab = draw(st.integers(1, most)), draw(st.integers(1, most)), draw(st.integers(2, 300))
    torch.manual_seed(draw(st.integers(0, 1000)))
    softmax = {"temperature": draw(st.sampled_from([1.0, 0.6, 2.0])), "softcap": draw(st.sampled_from([None, 7.0]))}
    log_ratios = draw(st.lists(st.sampled_from([0.0, 0.05, -0.05, 0.6, -0.6]), min_size=batch, max_size=batch))
    adv = torch.randn((batch, length) if draw(st.booleans()) else (batch, 1))
    mask = torch.rand(batch, length) < draw(st.sampled_from([1.0, 0.6]))
    found = make_batch(batch, length, vocab, log_ratios=log_ratios, adv=adv, mask=mask, **softmax)
    shift = draw(st.integers(0, 5))
    logits = F.pad(found.logits, (shift, draw(st.integers(0, 3))))[..., shift : shift + vocab]
    return found._replace(logits=logits), {**softmax, "eps_high": draw(st.sampled_from([None, 0.28]))}


def padded(run, batch, options):
    adv = batch.adv.expand_as(batch.mask)
    wider = [F.pad(tensor, (1, 0)) for tensor in (batch.old_logp, adv, batch.mask, batch.labels)]
    loss, grad = run(Batch(F.pad(batch.logits, (0, 0, 1, 0)), *wider), **options)
    return loss, grad[:, 1:]


def reordered(run, batch, options):
    loss, grad = run(Batch(*(tensor.flip(0) for tensor in batch)), **options)
    return loss, grad.flip(0)


def packed(run, batch, options):
    mask = batch.mask
    adv = batch.adv[:, 0] if batch.adv.shape[1] == 1 else batch.adv[mask]
    if batch.adv.shape[1] > 1 and len(adv) == len(mask):  # this adv would read as one entry a sequence
        mask = torch.ones_like(mask)
        adv = batch.adv[mask]
    flat = Batch(batch.logits[mask], batch.old_logp[mask], adv, batch.mask[mask], batch.labels[mask])
    loss, grad = run(flat, cu_seqlens=F.pad(mask.sum(1).cumsum(0), (1, 0)).int(), **options)
    return loss, torch.zeros(batch.logits.shape).index_put((mask,), grad)


def micro_batched(run, batch, options):
    parts = [Batch(*part) for part in zip(*(tensor.split(1) for tensor in batch), strict=True)]
    losses, grads = zip(*(run(part, num_tokens=batch.mask.sum(), **options) for part in parts), strict=True)
    return sum(losses), torch.cat(grads)


def shifted(run, batch, options):
    constants = torch.randint(-3, 4, (*batch.mask.shape, 1)) * (options["softcap"] is None)
    return run(batch._replace(logits=batch.logits + constants), **options)


@pytest.mark.parametrize("change", [padded, reordered, packed, micro_batched, shifted])
def test_the_result_is_unchanged_when_the_batch_is(target, change):
    @settings(max_examples=4 if target.simulated else 25)
    @given(cases(2 if target.simulated else 6))
    def check(case):
        batch, options = case
        expected = assert_exact(target, batch, **options)
        assert_close(change(lambda *args, **kwargs: loss_and_grad(target, *args, **kwargs), batch, options), expected)

    check()


@pytest.mark.parametrize("target", [t for t in TARGETS if not t.simulated], ids=str, indirect=True)
@pytest.mark.parametrize("shape", [(5, 9, 20_011), (1, 1, 152_064), (700, 100, 3)])
def test_bits_repeat_from_run_to_run_and_across_thread_counts(target, shape):
    batch, threads = make_batch(*shape), torch.get_num_threads()
    expected = loss_and_grad(target, batch)
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            assert_close(loss_and_grad(target, batch), expected, rtol=0, atol=0)
    finally:
        torch.set_num_threads(threads)
