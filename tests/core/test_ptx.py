"""The PTX executor catches what Triton's interpreter cannot. The shared suite runs in it as the target triton-ptx."""

import functools
import re

import pytest
import torch
from support.batches import assert_exact, make_batch
from support.targets import PTX

from tepo_kernels import backends

pytestmark = pytest.mark.ptx


@pytest.fixture
def ptx(monkeypatch):
    from support import ptx

    monkeypatch.setattr(backends.load("triton"), "runs_on", lambda device: True)
    return ptx


def test_a_false_alignment_hint_is_caught(ptx, monkeypatch):
    """A new gradient's rows are aligned unlike those of logits that start one element into their storage."""
    batch = make_batch(1, 2, 257, torch.bfloat16)
    batch = batch._replace(logits=torch.nn.functional.pad(batch.logits, (1, 0))[..., 1:])
    with ptx.executing():
        assert_exact(PTX, batch)
    monkeypatch.setattr("tepo_kernels.backends.triton.arguments.aligned_alike", lambda *_: True)
    with ptx.executing(), pytest.raises(AssertionError):  # the kernel rounds the address down, and reads other columns
        assert_exact(PTX, batch)
    unrounded = functools.partial(re.sub, r"(and\.b64.*), -16;", r"\1, -1;")
    with ptx.executing(unrounded), pytest.raises(ptx.Fault, match="misaligned 16-byte access"):
        assert_exact(PTX, batch)


def test_a_row_past_the_end_is_caught(ptx, monkeypatch):
    backend, batch = backends.load("triton"), make_batch()
    launch = backend.launch
    monkeypatch.setattr(
        backend, "launch", lambda kernel, rows, *rest, **named: launch(kernel, rows + 1, *rest, **named)
    )
    with ptx.executing(), pytest.raises(ptx.Fault, match="out of bounds"):
        assert_exact(PTX, batch)


def test_a_missing_barrier_is_caught(ptx):
    with ptx.executing(lambda code: code.replace("bar.sync \t0;", "")), pytest.raises(AssertionError):
        assert_exact(PTX, make_batch(vocab=3001))
