"""What only a real GPU can show. There, the rest of the suite runs on it too."""

import pytest
import torch
from support.batches import assert_exact, assert_gradient, loss_and_grad, make_batch, true_loss_and_grad
from support.targets import TARGETS

from tepo_kernels import tepo_loss

KERNELS = [target for target in TARGETS if target.device == "cuda" and target.backend != "torch"]
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
    pytest.mark.parametrize("target", KERNELS or [None], ids=str),
]


def step(target, logits, *rest):
    leaf = logits.detach().requires_grad_()
    return torch.autograd.grad(tepo_loss(leaf, *rest, backend=target.backend), leaf)[0]


def test_the_kernels_follow_the_current_stream(target):
    batch, side = make_batch(), torch.cuda.Stream()
    source, *rest = (tensor.cuda() for tensor in batch)
    logits = torch.zeros_like(source)
    step(target, logits, *rest)
    torch.cuda.synchronize()
    with torch.cuda.stream(side):
        torch.cuda._sleep(10**8)  # a launch on another stream would overtake the copy
        grad = step(target, logits.copy_(source), *rest)
    side.synchronize()
    assert_gradient(target, grad, true_loss_and_grad(batch)[1])


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_a_device_that_is_not_the_current_one(target):
    assert_exact(target._replace(device="cuda:1"), make_batch())
    assert torch.cuda.current_device() == 0


def test_a_cuda_graph_replays_on_new_inputs(target):
    static, graph = [tensor.cuda() for tensor in make_batch()], torch.cuda.CUDAGraph()
    step(target, *static)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph):
        grad = step(target, *static)
    batch = make_batch()
    for old, new in zip(static, batch, strict=True):
        old.copy_(new)
    graph.replay()
    assert_gradient(target, grad, true_loss_and_grad(batch)[1])


def test_the_host_never_waits(target):
    batch = [tensor.cuda() for tensor in make_batch()]
    expected = step(target, *batch)
    torch.cuda.set_sync_debug_mode("error")
    try:
        grad = step(target, *batch)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.equal(grad, expected)


def test_a_dense_batch_of_more_than_2_to_the_31_logits(target):
    one = make_batch(1, 2, 152_064, torch.bfloat16)
    many = [tensor.cuda().repeat_interleave(7100, 0) for tensor in one]
    assert_gradient(target, step(target, *many)[-1:], true_loss_and_grad(one, num_tokens=14_200)[1])


def test_a_label_outside_the_vocabulary_gives_nan(target):
    assert loss_and_grad(target, make_batch()._replace(labels=torch.full((2, 2), 211)))[0].isnan()
