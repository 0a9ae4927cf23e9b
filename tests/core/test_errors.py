"""Bad input is refused by name, before any kernel runs."""

import pytest
import torch
from support.batches import make_batch, on
from support.targets import TARGETS, needs_the_cpu_kernel

from tepo_kernels import backends, group_advantages, linear_tepo_loss, tepo_loss, token_logprobs
from tepo_kernels.backends.base import NUM_STATS, NUM_TERMS, Rows, Sequences

PACKED = {"logits": torch.zeros(6, 5), "old_logp": None, "mask": torch.ones(6), "labels": torch.zeros(6).long()}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"logits": torch.zeros(2, 5, 5)}, r"logits is \[2, 5, 5\] but mask is \[2, 3\]"),
        ({"logits": torch.zeros(2, 3, 0)}, "non-empty last axis"),
        ({"logits": torch.zeros(2, 3, 5).long()}, "logits is torch.int64"),
        ({"logits": [[1.0]]}, "logits is a list"),
        ({"logits": torch.zeros(2, 3), "temperature": 0.6}, "means log-probs"),
        ({"logits": torch.zeros(5).expand(2, 3, 5), "inplace": True}, "share memory"),
        ({"old_logp": torch.zeros(2, 2)}, r"old_logp is \[2, 2\] but mask is \[2, 3\]"),
        ({"old_logp": torch.zeros(2, 3, device="meta")}, "old_logp is on meta"),
        ({"adv": torch.zeros(3)}, r"adv is \[3\]"),
        ({"mask": torch.full((2, 3), 0.5)}, "mask holds 0.5"),
        ({"labels": None}, r"(?s)mask, labels\).*-100"),
        ({"labels": None, "mask": torch.ones(2, 3).long()}, "plain 0/1"),
        ({"labels": torch.zeros(2, 3)}, "labels is torch.float32"),
        ({"labels": torch.zeros(2, 4).long()}, r"labels is \[2, 4\]"),
        ({"labels": torch.full((2, 3), 5)}, r"labels holds 5.*\[0, 5\)"),
        ({"labels": torch.full((2, 3), -1)}, "labels holds -1"),
        ({"eps": -0.1}, "eps is -0.1"),
        ({"eps_high": float("nan")}, "eps_high is nan"),
        ({"temperature": 0}, "temperature is 0"),
        ({"softcap": "30"}, "softcap is a str"),
        ({"num_tokens": 0}, "num_tokens holds 0"),
        ({"num_tokens": torch.ones(2)}, r"num_tokens is \[2\]"),
        ({"backend": "gpu"}, "backend is 'gpu'"),
        (PACKED, "cu_seqlens is None"),
        ({**PACKED, "cu_seqlens": torch.tensor([1, 3, 6])}, "must start at 0"),
        ({**PACKED, "cu_seqlens": torch.tensor([0, 3, 7])}, "must end at the number of tokens, 6"),
        ({**PACKED, "cu_seqlens": torch.tensor([0, 9, 6])}, "must never decrease"),
        ({**PACKED, "cu_seqlens": torch.tensor([0.0, 3, 6])}, "cu_seqlens is torch.float32"),
    ],
)
def test_bad_input_is_refused_before_any_kernel(change, message, monkeypatch):
    monkeypatch.setattr(backends, "select", lambda *_: pytest.fail("a back end was reached"))
    with pytest.raises((TypeError, ValueError), match=message):
        tepo_loss(**{**make_batch(2, 3, 5)._asdict(), **change})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weight": torch.zeros(4, 5)}, r"weight is \[4, 5\] but hidden is \[2, 3, 4\]"),
        ({"weight": torch.zeros(5, 4).half()}, "hidden is torch.float32, weight is torch.float16"),
        ({"bias": torch.zeros(4)}, r"bias is \[4\]"),
        ({"max_logits_bytes": 19}, "one row of logits takes 20"),
        ({"logit_scale": 0}, "logit_scale is 0"),
    ],
)
def test_a_bad_head_is_refused(change, message):
    _, old_logp, adv, mask, labels = make_batch(2, 3, 5)
    head = {"hidden": torch.zeros(2, 3, 4), "weight": torch.zeros(5, 4), **change}
    with pytest.raises((TypeError, ValueError), match=message):
        linear_tepo_loss(old_logp=old_logp, adv=adv, mask=mask, labels=labels, **head)


def test_rewards_must_come_in_groups():
    with pytest.raises(ValueError, match=r"rewards is \[8\]"):
        group_advantages(torch.ones(8))


@pytest.mark.parametrize(("backend", "reason"), [("cpu", "does not take torch.float64"), ("cuda", "NVIDIA GPU|nvcc")])
@needs_the_cpu_kernel
def test_a_back_end_that_cannot_run_says_why(backend, reason):
    with pytest.raises(RuntimeError, match=reason):
        tepo_loss(*make_batch(dtype=torch.float64), backend=backend)


@needs_the_cpu_kernel
def test_an_instruction_set_that_the_cpu_lacks_is_refused(monkeypatch):
    monkeypatch.setenv("TEPO_CPU_ISA", "avx1024")
    with pytest.raises(ValueError, match="TEPO_CPU_ISA is 'avx1024'"):
        tepo_loss(*make_batch())


@pytest.mark.parametrize(
    "call",
    [
        lambda x, rest: tepo_loss(x, *rest),
        lambda x, rest: tepo_loss(x[..., 0], *rest[:3]),
        lambda x, rest: token_logprobs(x, rest[3]).sum(),
        lambda x, rest: linear_tepo_loss(x, torch.eye(211), *rest),
    ],
)
def test_double_backward_raises(call):
    logits, *rest = make_batch()
    (grad,) = torch.autograd.grad(call(logits.requires_grad_(), rest), logits, create_graph=True)
    with pytest.raises(RuntimeError, match="double backward"):
        grad.square().sum().backward()


@pytest.mark.parametrize("label", [9, -1, 2**32 + 1, -(2**62)])
def test_past_the_door_a_wild_label_gives_nan_and_no_wild_access(target, label):
    """A GPU's labels are not read back, so the kernels themselves must cope."""
    rows = Rows(on(target, torch.randn(1, 1, 9)), on(target, torch.tensor([[label]])), 1.0, 0.0)
    stats, out = rows.logits.new_zeros(1, 1, NUM_STATS), torch.ones_like(rows.logits)
    backend = backends.load(target.backend)
    backend.row_stats(rows, True, stats)
    backend.row_gradient(rows, stats, out.new_ones(1, 1), None, out)
    assert stats.isnan().all() and not out.any()


@pytest.mark.parametrize("target", [t for t in TARGETS if t.backend != "torch"], ids=str, indirect=True)
def test_past_the_door_wild_offsets_stay_in_bounds(target):
    ones = torch.ones(4, device=target.device)
    offsets, coef, terms = on(target, torch.tensor([-50, 2, 2**40])), ones.repeat(3), ones.new_zeros(NUM_TERMS, 2)
    sequences = Sequences(ones, ones, ones, ones.bool(), offsets, True, 0.8, 1.2)
    backends.load(target.backend).sequence_terms(sequences, coef[4:8], terms)
    assert coef.tolist() == [1] * 4 + [-1] * 4 + [1] * 4
