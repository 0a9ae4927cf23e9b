"""On a GPU, the fused head makes the host wait a fixed number of times, and puts several sequences in a window."""

from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from support.batches import relative_error, rollout
from support.devices import waits_of

from tepo_kernels import linear_tepo_loss, reference
from tepo_kernels._head import options, products
from tepo_kernels._op.transfers import read_together, upload, upload_together

SEQUENCES, LENGTH, HIDDEN, VOCAB = 8, 10, 16, 67


def head_and_batch(dtype):
    """The second sequence is clipped, and the third has no advantage."""
    hidden = (0.7 * torch.randn(SEQUENCES, LENGTH, HIDDEN)).to(dtype)
    weight = (0.7 * torch.randn(VOCAB, HIDDEN)).to(dtype)
    logits = F.linear(hidden.float(), weight.float())
    _, *batch = rollout(logits, log_ratios=[0.0, 0.5, *[0.0] * 6], adv=[1.0, 1.0, 0.0, *[-0.5] * 5])
    return hidden, weight, batch


def gradients_of(loss_function, hidden, weight, *batch, **settings):
    leaves = [hidden.detach().requires_grad_(), weight.detach().requires_grad_()]
    result = loss_function(*leaves, *batch, **settings)
    return torch.autograd.grad(result[0] if settings.get("return_stats") else result, leaves)


@pytest.mark.parametrize("rows", [80, 20, 4])
@pytest.mark.parametrize("return_stats", [False, True])
@pytest.mark.parametrize(
    ("on_policy", "dtype", "most"), [(True, torch.bfloat16, 2), (True, torch.float16, 2), (False, torch.bfloat16, 3)]
)
def test_the_waits_do_not_grow_with_the_windows(gpu_device, rows, return_stats, on_policy, dtype, most):
    hidden, weight, (old_logp, *rest) = head_and_batch(dtype)
    inputs = [hidden.to(gpu_device), weight.to(gpu_device), None if on_policy else old_logp.to(gpu_device)]
    inputs += [tensor.to(gpu_device) for tensor in rest]
    settings = {"max_logits_bytes": 2 * VOCAB * rows, "return_stats": return_stats}
    waits = waits_of(lambda: gradients_of(linear_tepo_loss, *inputs, **settings))
    assert 0 < len(waits) <= most, waits


@pytest.mark.parametrize("return_stats", [False, True])
def test_several_sequences_share_a_window_and_a_clipped_one_gets_no_gradient(gpu_device, return_stats):
    hidden, weight, batch = head_and_batch(torch.float32)
    expected = gradients_of(lambda h, w: reference.tepo_loss(F.linear(h, w), *batch), hidden.double(), weight.double())

    with (
        mock.patch.multiple(options, EFFICIENT_ROWS_ON_A_GPU=32, _EFFICIENT_BYTES=0),
        mock.patch.object(products, "write_logits", wraps=products.write_logits) as write_logits,
    ):
        inputs = [tensor.to(gpu_device) for tensor in (hidden, weight, *batch)]
        found = gradients_of(linear_tepo_loss, *inputs, return_stats=return_stats)

    assert [len(call.args[0]) for call in write_logits.call_args_list] == [30, 30, 20 if return_stats else 10]
    assert max(map(relative_error, found, expected)) < 1e-5
    assert not found[0][1:3].any()


def test_tensors_of_any_type_and_layout_are_read_in_one_wait(gpu_device):
    tensors = [
        torch.tensor([True, False, True]),
        torch.arange(12).view(3, 4)[:, 1:].T,
        torch.tensor(2.5),
        torch.zeros(0, 3, dtype=torch.int32),
        torch.arange(6, dtype=torch.int16).view(1, 6)[:, 2],
    ]
    on_the_device = [tensor.to(gpu_device) for tensor in tensors]
    torch.testing.assert_close(read_together([*on_the_device, tensors[0]]), [*tensors, tensors[0]])
    assert len(waits_of(lambda: read_together(on_the_device))) == 1


def test_an_upload_is_no_wait_though_a_plain_copy_is(gpu_device):
    device = torch.device(gpu_device)
    values = torch.arange(5)
    assert len(waits_of(lambda: values.to(device))) == 1
    assert not waits_of(lambda: (upload(values, device), upload_together([values, [], [7]], device)))
    assert [part.tolist() for part in upload_together([values, [], [7]], device)] == [[0, 1, 2, 3, 4], [], [7]]
