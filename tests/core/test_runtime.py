"""What the package loads, launches and says about itself."""

import subprocess
import sys
from unittest import mock

import pytest
import torch
from support.batches import make_batch, on
from support.targets import needs_the_cpu_kernel

from tepo_kernels import __main__ as self_check
from tepo_kernels import backends, reference, tepo_loss
from tepo_kernels.backends import native, pytorch


def python(code):
    return subprocess.run([sys.executable, "-c", code], check=True, text=True, stdout=subprocess.PIPE).stdout.split()


@needs_the_cpu_kernel
def test_a_call_loads_only_torch_and_runs_on_torchs_own_threads():
    loaded = python(
        """
import sys, psutil, torch, tepo_kernels
torch.set_num_threads(3)
logits = torch.randn(4, 64, 9000).sin().requires_grad_()
logits.sum().backward()
def state():
    return psutil.Process().num_threads(), {m.path for m in psutil.Process().memory_maps() if "omp" in m.path}
before = state()
tepo_kernels.tepo_loss(logits, None, torch.ones(4), torch.full((4, 64), 7)).backward()
assert state() == before, (state(), before)
print(*sys.modules)
"""
    )
    assert "tepo_kernels.backends.cpu" in loaded
    assert not {"triton", "transformers", "tepo_trainer"} & set(loaded)


@needs_the_cpu_kernel
def test_the_cpu_kernel_also_runs_without_openmp(monkeypatch):
    batch = make_batch(4, 8, 20_000)
    expected = tepo_loss(*batch)
    monkeypatch.setattr(backends.load("cpu"), "openmp", None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(tepo_loss(*batch), expected)


def test_forward_and_backward_launch_each_primitive_once(target, monkeypatch):
    spy = mock.Mock(wraps=backends.load(target.backend))
    monkeypatch.setattr(backends, "select", lambda *_: spy)
    logits, *rest = (on(target, tensor) for tensor in make_batch(1, 1))
    tepo_loss(logits.requires_grad_(), *rest, return_stats=True, inplace=True)[0].backward()
    assert [name for name, *_ in spy.method_calls] == ["row_stats", "sequence_terms", "row_gradient"]


def test_off_the_cpu_nothing_is_read_back_when_labels_are_given(monkeypatch):
    """A meta tensor has no values, so any read would raise."""
    monkeypatch.setattr(backends, "select", lambda *_: mock.Mock(prepare=lambda buffer: buffer))
    logits, old_logp, adv, mask, labels = (tensor.to("meta") for tensor in make_batch())
    loss, _ = tepo_loss(logits.requires_grad_(), old_logp, adv, mask.int(), labels, num_tokens=9, return_stats=True)
    assert torch.autograd.grad(loss, logits)[0].shape == logits.shape


def test_the_torch_back_end_works_in_bounded_chunks(monkeypatch):
    monkeypatch.setattr(pytorch, "CHUNK_ELEMENTS", 5000)
    logits, *rest = make_batch(8, 16, 1000)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        tepo_loss(logits.requires_grad_(), *rest, inplace=True, backend="torch").backward()
    assert max(event.self_cpu_memory_usage for event in profile.events()) == 4 * 5000


def test_without_the_native_library_torch_stands_in_and_warns_once(monkeypatch, tmp_path, request):
    for cached in (backends.load, backends._default):
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)
    monkeypatch.setattr(native, "__file__", str(tmp_path / "native.py"))
    batch = make_batch()
    with pytest.warns(UserWarning, match=r"slower.*C\+\+17 compiler") as caught:
        losses = [tepo_loss(*batch), tepo_loss(*batch)]
    assert len(caught) == 1
    torch.testing.assert_close(losses[1], reference.tepo_loss(*batch))


@needs_the_cpu_kernel
def test_the_self_check_passes_and_names_every_back_end(capsys):
    assert self_check.main() == 0
    report = capsys.readouterr().out
    assert all(f"  {name:8}ok" in report for name in ("cpu", "triton", "torch"))
    assert "cuda    cannot run" in report


@needs_the_cpu_kernel
def test_the_self_check_fails_on_a_slightly_wrong_gradient(monkeypatch, capsys):
    backend = backends.load("cpu")
    right = backend.row_gradient
    monkeypatch.setattr(backends, "NAMES", ("cpu",))
    monkeypatch.setattr(
        backend, "row_gradient", lambda rows, stats, dlogp, *rest: right(rows, stats, dlogp * 1.001, *rest)
    )
    assert self_check.main() == 1 and "MISMATCH" in capsys.readouterr().out
