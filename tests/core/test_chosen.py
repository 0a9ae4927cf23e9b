"""Log-probs at chosen ids, from logits and from hidden states, against plain autograd in fp64."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from support.batches import DTYPES, assert_gradient, on, relative_error
from torch.testing import assert_close

from tepo_kernels import linear_logprobs_at, logprobs_at, reference, token_logprobs

MASK = torch.tensor([[1, 1, 1], [0, 1, 0]])


def draw(vocab=67, count=5, dtype=torch.float32):
    """Returns logits, ids with a repeat and a -1 among them, and an upstream gradient."""
    logits = (3 * torch.randn(*MASK.shape, vocab)).to(dtype)
    ids = torch.randint(vocab, (*MASK.shape, count))
    ids[0, 0, -1] = ids[0, 0, 0]
    ids[0, 1, 0] = -1
    return logits, ids, torch.randn(ids.shape)


def true_entropy(logits, mask, **options):
    return reference.token_logprobs(logits, torch.zeros_like(mask), mask, **options)[1]


def truth(logits, ids, upstream, mask=MASK, entropy_weight=0.0, **options):
    logits = logits.detach().double().requires_grad_()
    logp = reference.logprobs_at(logits, ids, mask, **options)
    loss = (logp * upstream).sum()
    if entropy_weight:
        loss = loss + entropy_weight * true_entropy(logits, mask, **options).sum()
    return logp.detach(), torch.autograd.grad(loss, logits)[0]


def ours(target, logits, ids, upstream, mask=MASK, entropy_weight=0.0, **options):
    logits = on(target, logits).detach().requires_grad_()
    arguments = (logits, on(target, ids), on(target, mask))
    if entropy_weight:
        logp, entropy = logprobs_at(*arguments, return_entropy=True, backend=target.backend, **options)
        outputs = (logp, entropy)
        upstreams = (on(target, upstream), torch.full_like(entropy, entropy_weight))
    else:
        logp = logprobs_at(*arguments, backend=target.backend, **options)
        outputs = (logp,)
        upstreams = (on(target, upstream),)
    return logp.detach().cpu(), torch.autograd.grad(outputs, logits, upstreams)[0].cpu()


def assert_exact(target, logits, ids, upstream, **options):
    expected_logp, expected_grad = truth(logits, ids, upstream, **options)
    logp, grad = ours(target, logits, ids, upstream, **options)
    assert (logp.dtype, grad.dtype) == (torch.float32, logits.dtype)
    assert_close(logp.double(), expected_logp, rtol=1e-5, atol=1e-6)
    assert_gradient(target, grad, expected_grad)
    return grad, expected_grad


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"temperature": 0.7, "softcap": 5.0, "entropy_weight": 0.3}], ids=["plain", "every option"]
)
def test_values_and_gradient_are_those_of_autograd(target, dtype, options):
    assert_exact(target, *draw(dtype=dtype), **options)


@pytest.mark.parametrize(("vocab", "count"), [(1, 1), (2, 7), (257, 1), (257, 33), (40, 300)])
def test_any_number_of_ids_serves_any_vocabulary(target, vocab, count):
    logits, ids, upstream = draw(vocab, count)
    ids[1, 1, -1] = vocab - 1  # This is the last lane of a partial block.
    expected_logp, expected_grad = truth(logits, ids, upstream)
    logp, grad = ours(target, logits, ids, upstream)
    assert_close(logp.double(), expected_logp, rtol=1e-5, atol=1e-6)
    assert_close(grad.double(), expected_grad, rtol=1e-5, atol=1e-5)


def test_one_id_gives_the_bits_of_token_logprobs(target):
    logits, ids, _ = draw(count=1)
    ids = ids.clamp(min=0)
    logits, ids, mask = (on(target, tensor) for tensor in (logits, ids, MASK))
    expected = token_logprobs(logits, ids[..., 0], mask, backend=target.backend)
    assert torch.equal(logprobs_at(logits, ids, mask, backend=target.backend)[..., 0], expected)


def test_upstream_gradients_that_sum_to_zero_still_give_a_gradient(target):
    logits, _, _ = draw()
    ids = torch.tensor([3, 9]).expand(*MASK.shape, 2)
    grad, _ = assert_exact(target, logits, ids, torch.tensor([1.0, -1.0]).expand(ids.shape))
    assert grad[0, 0].nonzero().flatten().tolist() == [3, 9]


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("lead", [8.0, 14.0, 24.0])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32], ids=str)
def test_a_confident_token_keeps_its_small_gradient(target, dtype, lead, place):
    """Its gradient is g * (1 - p), which is lost if g is added to a -g * p that was already rounded."""
    logits = torch.randn(*MASK.shape, 67)
    logits[..., 5] = lead
    ids = torch.tensor([11, 12, 13]).repeat(*MASK.shape, 1)
    ids[..., place] = 5
    upstream = (ids == 5).float()

    grad, expected = assert_exact(target, logits.to(dtype), ids, upstream)
    assert expected[0, 0, 5] > 0
    assert_close(grad[0, :, 5].double(), expected[0, :, 5], rtol=1e-2 if dtype == torch.bfloat16 else 1e-4, atol=0)


def test_a_repeated_id_gets_the_sum_of_its_gradients_before_any_rounding(target):
    logits, _, _ = draw(dtype=torch.bfloat16)
    ids = torch.tensor([7, 7, 7, 8]).expand(*MASK.shape, 4)
    assert_exact(target, logits, ids, torch.tensor([256.0, 0.5, -256.0, 0.25]).expand(ids.shape))


def test_banned_tokens_and_whatever_lies_under_the_mask_do_no_harm(target):
    logits, ids, upstream = draw(vocab=300)
    logits[..., :256] = -torch.inf
    ids = torch.where(ids < 0, ids, 256 + ids % 44)
    expected_logp, expected_grad = truth(logits, ids, upstream)

    is_masked = MASK == 0
    logits[is_masked] = torch.nan
    ids[is_masked] = 10**9
    upstream[is_masked] = torch.nan
    upstream[ids == -1] = torch.inf
    logp, grad = ours(target, logits, ids, upstream)
    assert_close(logp.double(), expected_logp, rtol=1e-5, atol=1e-6)
    assert_gradient(target, grad, expected_grad)
    assert not grad[is_masked].any()


def test_a_banned_token_that_is_chosen_has_no_probability(target):
    logits, _, _ = draw()
    logits[..., 4] = -torch.inf
    ids = torch.tensor([4, 6]).expand(*MASK.shape, 2)
    upstream = torch.tensor([0.0, 1.0]).expand(ids.shape)
    logp, grad = ours(target, logits, ids, upstream)
    assert logp[0, :, 0].isneginf().all()
    assert_gradient(target, grad, truth(logits, ids[..., 1:], upstream[..., 1:])[1])


def test_a_position_without_ids_keeps_its_entropy(target):
    logits, ids, upstream = draw()
    ids[0, 2] = -1
    grad, _ = assert_exact(target, logits, ids, upstream, entropy_weight=0.5)
    assert grad[0, 2].any()


def test_strided_input_and_a_broadcast_upstream_gradient(target):
    logits, ids, _ = draw(vocab=80, count=10)
    logits = logits.transpose(0, 1).contiguous().transpose(0, 1)[..., 3:70]
    ids = (ids % 67)[..., ::2].int()
    expected = truth(logits, ids.long(), 1.0)[1]
    assert_gradient(target, ours(target, logits, ids, torch.ones(1).expand(ids.shape))[1], expected)


def test_the_result_is_the_same_on_any_number_of_threads():
    logits = torch.randn(8, 16, 5000).bfloat16().requires_grad_()
    ids = torch.randint(20, (8, 16, 64))
    upstream = torch.randn(ids.shape)
    threads = torch.get_num_threads()
    grads = []
    for count in (1, 3):
        torch.set_num_threads(count)
        grads += torch.autograd.grad(logprobs_at(logits, ids), logits, upstream)
    torch.set_num_threads(threads)
    assert torch.equal(*grads)


def test_packed_logits_and_a_spare_position_give_the_same(target):
    logits, ids, upstream = draw()
    expected_logp, expected_grad = ours(target, logits, ids, upstream)

    logp, grad = ours(target, *(tensor.flatten(0, 1) for tensor in (logits, ids, upstream, MASK)))
    assert torch.equal(logp, expected_logp.flatten(0, 1))
    assert torch.equal(grad, expected_grad.flatten(0, 1))

    logp, grad = ours(target, F.pad(logits, (0, 0, 0, 1), value=torch.nan), ids, upstream)
    assert_close(logp, expected_logp)
    assert_close(grad, F.pad(expected_grad, (0, 0, 0, 1)))


@pytest.mark.parametrize("shape", [(0, 3), (2, 0)])
def test_an_empty_batch_has_an_empty_gradient(target, shape):
    ids = torch.zeros(*shape, 4, dtype=torch.long)
    logp, grad = ours(target, torch.zeros(*shape, 9), ids, torch.zeros(ids.shape), mask=torch.ones(shape))
    assert (logp.shape, grad.shape) == (ids.shape, (*shape, 9))


def test_fp64_passes_gradcheck():
    logits, ids, _ = draw(vocab=7, dtype=torch.float64)

    def both(logits):
        return logprobs_at(logits, ids, MASK, temperature=1.3, softcap=4.0, return_entropy=True)

    assert torch.autograd.gradcheck(both, logits.requires_grad_())


def from_hidden_states(logits, ids, mask):
    return linear_logprobs_at(logits, torch.eye(logits.shape[-1]), ids, mask)


@pytest.mark.parametrize("function", [logprobs_at, from_hidden_states])
def test_bad_ids_are_named(function):
    logits, ids, _ = draw()
    for bad in (67, -2, -100):
        ids[1, 1, 3] = bad
        with pytest.raises(ValueError, match=rf"ids holds {bad}, but token ids must lie in \[0, 67\)"):
            function(logits, ids, MASK)
    with pytest.raises(TypeError, match="must hold integer token ids"):
        function(logits, ids.float(), MASK)
    with pytest.raises(ValueError, match="K at least 1"):
        function(logits, ids[..., :0], MASK)
    with pytest.raises(ValueError, match=r"ids\[\.\.\., 0\]"):
        function(logits, ids[:1], None)


@pytest.mark.parametrize("frozen", [False, True], ids=["trained head", "frozen head"])
@pytest.mark.parametrize("rows_in_window", [1, 3, 100])
def test_the_fused_head_is_exact_in_any_window(target, rows_in_window, frozen):
    _, ids, upstream = draw()
    hidden, weight, bias = torch.randn(2, 4, 8), torch.randn(67, 8), torch.randn(67)  # There is a spare position.
    options = {"temperature": 0.8, "softcap": 9.0}

    wide = [tensor.double().requires_grad_() for tensor in (hidden, weight, bias)]
    logits = 0.5 * F.linear(*wide)[:, :-1]
    expected_logp = reference.logprobs_at(logits, ids, MASK, **options)
    expected_entropy = true_entropy(logits, MASK, **options)
    expected = torch.autograd.grad((expected_logp * upstream).sum() + expected_entropy.square().sum(), wide)

    hidden, weight, bias = (on(target, tensor) for tensor in (hidden, weight, bias))
    trained = [tensor.requires_grad_() for tensor in ([hidden] if frozen else [hidden, weight, bias])]
    logp, entropy = linear_logprobs_at(
        hidden,
        weight,
        on(target, ids),
        on(target, MASK),
        bias=bias,
        logit_scale=0.5,
        max_logits_bytes=rows_in_window * 67 * 4,
        return_entropy=True,
        backend=target.backend,
        **options,
    )
    grads = torch.autograd.grad((logp * on(target, upstream)).sum() + entropy.square().sum(), trained)
    assert_close(logp.double().cpu(), expected_logp, rtol=1e-5, atol=1e-5)
    for grad, expected_grad in zip(grads, expected, strict=False):
        assert_gradient(target, grad, expected_grad)


def test_the_fused_head_can_keep_its_logits_in_fp32():
    _, ids, _ = draw()
    hidden, weight = torch.randn(2, 3, 64).bfloat16(), torch.randn(67, 64).bfloat16()
    expected = reference.logprobs_at(F.linear(hidden.double(), weight.double()), ids, MASK)
    assert relative_error(linear_logprobs_at(hidden, weight, ids, MASK, fp32_logits=True), expected) < 1e-6
    assert relative_error(linear_logprobs_at(hidden, weight, ids, MASK), expected) > 1e-4


@pytest.mark.parametrize("seed", range(25))
def test_any_drawn_case_is_exact(seed):
    torch.manual_seed(seed)
    batch, length, vocab, count = (int(torch.randint(2, high, ())) for high in (4, 6, 400, 50))
    logits = torch.randn(batch, length, vocab) * 10 * torch.rand(())
    ids = torch.randint(-1, vocab, (batch, length, count))
    mask = torch.rand(batch, length) < 0.8
    upstream = torch.randn(ids.shape) * (torch.rand(ids.shape) < 0.7)

    for temperature, softcap in itertools.product((1.0, 0.6), (None, 7.0)):
        options = {"temperature": temperature, "softcap": softcap}
        expected_logp, expected_grad = truth(logits, ids, upstream, mask, **options)
        logp = logprobs_at(logits.requires_grad_(), ids, mask, **options)
        assert_close(logp.double(), expected_logp, rtol=1e-5, atol=1e-5)
        assert relative_error(torch.autograd.grad(logp, logits, upstream)[0], expected_grad) < 1e-5
