"""The fused head against the reference on its logits, and its cost in matrix products."""

import functools
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from support.batches import on, relative_error, rollout
from support.targets import FAST_TARGETS
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from tepo_kernels import linear_tepo_loss, linear_token_logprobs, reference, tepo_loss
from tepo_kernels._head import options, products

VOCAB, HIDDEN = 67, 16
BUDGETS = pytest.mark.parametrize("rows", [99, 3, 2], ids=["the batch", "one sequence", "part of one"])
MASK = [[1, 1, 1], [0, 1, 0], [0, 0, 0], [1, 0, 1]]


def make_head(batch=4, length=3, dtype=torch.float32, vocab=VOCAB):
    shapes = [(batch, length, HIDDEN), (vocab, HIDDEN), (vocab,)]
    return [(0.7 * torch.randn(shape)).to(dtype).requires_grad_() for shape in shapes]


def moved(target, tensors):
    return [None if x is None else on(target, x.detach()).requires_grad_(x.requires_grad) for x in tensors]


def exact_logits(head, scale=1.0):
    leaves = [tensor.detach().double().requires_grad_() for tensor in head]
    return leaves, scale * F.linear(*leaves)


def assert_gradients(found, expected, bound):
    assert max(relative_error(a, b) for a, b in zip(found, expected, strict=True)) < bound


@BUDGETS
@pytest.mark.parametrize("softmax", [{}, {"temperature": 0.7, "softcap": 4.0}])
@pytest.mark.parametrize("on_policy", [False, True])
def test_the_loss_and_its_gradients_match_the_reference(target, rows, softmax, on_policy):
    head, scale = make_head(), 0.5 if softmax else 1.0
    leaves, logits = exact_logits(head, scale)
    _, *rest = rollout(logits.detach(), log_ratios=[0.1, -0.5, 0, 0.1], mask=MASK, **softmax)
    rest[0] = None if on_policy else rest[0]
    expected = reference.tepo_loss(logits, *rest, **softmax)
    hidden, weight, bias = head = moved(target, head)
    options = {"max_logits_bytes": 4 * VOCAB * rows, "backend": target.backend, "return_stats": True, **softmax}
    loss, stats = linear_tepo_loss(hidden, weight, *moved(target, rest), bias=bias, logit_scale=scale, **options)
    assert relative_error(loss, expected) < 1e-5
    assert_gradients(torch.autograd.grad(-3 * loss, head), torch.autograd.grad(-3 * expected, leaves), 1e-5)
    _, expected_stats = tepo_loss(logits, *rest, return_stats=True, **softmax)
    assert_close(stats, expected_stats, check_dtype=False, check_device=False, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("rows", [99, 2])
@pytest.mark.parametrize("on_policy", [False, True])
def test_without_stats_sequences_with_no_advantage_are_left_out(target, rows, on_policy):
    head, adv = make_head(), torch.tensor([[1.0, -1.0, 0.5], [9.0, 0.0, 9.0], [1.0] * 3, [-1.0, 0.0, 0.0]])
    leaves, logits = exact_logits(head)
    _, old_logp, *rest = rollout(logits.detach(), adv=adv, mask=MASK)
    rest = [None if on_policy else old_logp, *rest]
    expected = reference.tepo_loss(logits, *rest)
    hidden, weight, bias = head = moved(target, head)
    options = {"bias": bias, "max_logits_bytes": 4 * VOCAB * rows, "backend": target.backend}
    loss = linear_tepo_loss(hidden, weight, *moved(target, rest), **options)
    truth = torch.autograd.grad(-3 * expected, leaves)
    assert relative_error(loss, expected) < 1e-5
    for _ in range(2):
        assert_gradients(torch.autograd.grad(-3 * loss, head, retain_graph=True), truth, 1e-5)
    assert linear_tepo_loss(hidden * torch.nan, weight, *moved(target, rest), **options).isnan()


@BUDGETS
def test_log_probs_and_entropy_match_the_reference(target, rows):
    head = make_head()
    leaves, logits = exact_logits(head, 2.0)
    *_, mask, labels = rollout(logits.detach(), mask=MASK)
    expected = reference.token_logprobs(logits, labels, mask, softcap=9.0)
    hidden, weight, bias = head = moved(target, head)
    options = {"max_logits_bytes": 4 * VOCAB * rows, "backend": target.backend, "softcap": 9.0, "logit_scale": 2.0}
    found = linear_token_logprobs(
        hidden, weight, *moved(target, [labels, mask]), bias=bias, return_entropy=True, **options
    )
    assert_close(found, expected, check_dtype=False, check_device=False, rtol=1e-5, atol=1e-5)
    upstream = list(torch.randn(2, 4, 3).index_fill(2, torch.tensor([0]), 0))
    truth = torch.autograd.grad(expected, leaves, upstream)
    for _ in range(2):  # the second backward finds no kept logits
        assert_gradients(torch.autograd.grad(found, head, moved(target, upstream), retain_graph=True), truth, 1e-5)


@BUDGETS
def test_packed_input_and_a_spare_position_give_the_same(target, rows):
    hidden, weight, _ = moved(target, make_head(2, 4))
    _, old_logp, _, mask, labels = moved(target, rollout(F.linear(hidden, weight)[:, :3].detach().cpu(), mask=MASK[:2]))
    adv, offsets = torch.randn_like(old_logp), on(target, torch.tensor([0, 3, 6]))
    options = {"max_logits_bytes": 4 * VOCAB * rows, "backend": target.backend}
    flat = [tensor.flatten() for tensor in (old_logp, adv, labels.masked_fill(~mask, -100))]
    losses = [
        reference.tepo_loss(F.linear(hidden, weight)[:, :3], old_logp, adv, mask, labels),
        linear_tepo_loss(hidden, weight, old_logp, adv, mask, labels, **options),
        linear_tepo_loss(hidden[:, :3].flatten(0, 1), weight, *flat, cu_seqlens=offsets, **options),
    ]
    expected, *found = [(loss, *torch.autograd.grad(loss, (hidden, weight))) for loss in losses]
    assert_close(found, [expected, expected])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize(
    ("autocast", "rows", "on_policy"), [(False, 4, False), (False, 3, True), (True, 4, True), (True, 2, False)]
)
def test_16_bit_heads_with_a_loss_scale(target, dtype, autocast, rows, on_policy):
    """With N this large, the logits' gradient lies far below fp16's range until the loss scale lifts it."""
    head = make_head(2, 2, dtype, vocab=4100)
    leaves, logits = exact_logits(head)
    logits = logits + (logits.to(dtype) - logits).detach()
    _, *rest = rollout(logits.detach())
    rest[0] = None if on_policy else rest[0]
    options = {"num_tokens": 10**7, "max_logits_bytes": 2 * 4100 * rows, "backend": target.backend}
    expected = torch.autograd.grad(2**24 * reference.tepo_loss(logits, *rest, num_tokens=10**7), leaves)
    hidden, weight, bias = head = moved(target, [tensor.float() if autocast else tensor for tensor in head])
    with torch.autocast(target.device, dtype, enabled=autocast):
        loss = linear_tepo_loss(hidden, weight, *moved(target, rest), bias=bias, **options)
    found = torch.autograd.grad(2**24 * loss, head)
    assert loss.dtype == torch.float32 and [grad.dtype for grad in found] == [tensor.dtype for tensor in head]
    assert_gradients(found, expected, torch.finfo(dtype).eps)


@pytest.mark.parametrize("target", FAST_TARGETS, ids=str, indirect=True)
def test_the_weight_gradients_error_does_not_grow_with_the_chunks(target):
    head = make_head(256, 2, torch.bfloat16)[:2]
    leaves, logits = exact_logits(head)
    logits = logits + (logits.bfloat16() - logits).detach()
    _, *rest = rollout(logits.detach())
    (expected,) = torch.autograd.grad(reference.tepo_loss(logits, *rest), leaves[1])
    hidden, weight, *rest = moved(target, [*head, *rest])
    losses = [linear_tepo_loss(hidden, weight, *rest, max_logits_bytes=2 * VOCAB * rows) for rows in (512, 2)]
    whole, chunked = (relative_error(torch.autograd.grad(loss, weight)[0], expected) for loss in losses)
    # A CPU that multiplies in bf16 rounds each chunk's product, which adds one rounding however many chunks there are.
    assert chunked < 1.4 * whole < 2**-7


def test_a_tied_head_gets_both_gradients_and_fp64_passes_gradcheck():
    weight, ids = make_head(dtype=torch.float64, vocab=5)[1], torch.randint(5, (2, 3))
    _, *rest = rollout(F.linear(weight[ids], weight).detach())
    assert torch.autograd.gradcheck(lambda w: linear_tepo_loss(w[ids], w, *rest, max_logits_bytes=80), weight)
    logprobs = functools.partial(linear_token_logprobs, labels=rest[3], return_entropy=True)
    assert torch.autograd.gradcheck(lambda w: logprobs(w[ids], w), weight, nondet_tol=1e-14)  # a product's shape varies


@pytest.mark.parametrize(("adv", "unmasked"), [(0.0, True), (1.0, False)])
def test_a_batch_with_no_live_token_gives_every_input_zeros(target, adv, unmasked):
    hidden, weight, bias = head = moved(target, make_head(1, 2))
    adv, mask, labels = moved(target, [torch.tensor([adv]), torch.full((1, 2), unmasked), torch.ones(1, 2).long()])
    options = {"bias": bias, "backend": target.backend}
    loss = linear_tepo_loss(hidden, weight, None, adv, mask, labels, **options)
    for output in (loss, (adv * linear_token_logprobs(hidden, weight, labels, mask, **options)).sum()):
        assert_close(torch.autograd.grad(output, head), tuple(map(torch.zeros_like, head)), rtol=0, atol=0)


@pytest.mark.parametrize("rows", [99, 3])
@pytest.mark.parametrize("upstream", [torch.nan, torch.inf])
def test_an_upstream_gradient_that_is_not_finite_reaches_every_input(rows, upstream):
    """Trainers skip a step by it."""
    hidden, weight, bias = head = make_head()
    loss = linear_tepo_loss(
        hidden, weight, None, torch.ones(4), torch.full((4, 3), 7), bias=bias, max_logits_bytes=4 * VOCAB * rows
    )
    assert not any(grad.isfinite().any() for grad in torch.autograd.grad(upstream * loss, head))


def products_by_token(call):
    with FlopCounterMode(display=False) as counter:
        call()
    return counter.get_total_flops() / (2 * VOCAB * HIDDEN)


@pytest.mark.parametrize(
    ("rows", "frozen", "expected"),
    [
        (99, False, 3 * 17 + 5),
        (10, False, 3 * 17 + 5),
        (10, True, 2 * 17 + 5),
        (8, False, 3 * 17 + 5 + 2),
        (4, False, 3 * 17 + 5 + 6 + 3),
    ],
)
def test_a_live_token_costs_three_products_a_dead_one_one_and_a_masked_one_none(rows, frozen, expected):
    hidden, weight, _ = make_head(3, 10)
    mask = torch.arange(10) < torch.tensor([[10], [5], [7]])
    _, *rest = rollout(F.linear(hidden, weight).detach(), log_ratios=[0, 0.5, 0], adv=[1.0, 1.0, -1.0], mask=mask)

    def loss():
        return linear_tepo_loss(hidden, weight.requires_grad_(not frozen), *rest, max_logits_bytes=4 * VOCAB * rows)

    assert products_by_token(lambda: loss().backward()) == expected
    assert products_by_token(torch.no_grad()(loss)) == 22


@pytest.mark.parametrize("rows", [99, 4, 1])
@pytest.mark.parametrize("stats", [False, True])
def test_on_policy_a_live_token_costs_three_products_at_any_budget(rows, stats):
    hidden, weight, _ = make_head(3, 10)
    batch, budget = (None, torch.tensor([1.0, 0.0, -1.0]), torch.full((3, 10), 7)), 4 * VOCAB * rows

    def step():
        found = linear_tepo_loss(hidden, weight, *batch, max_logits_bytes=budget, return_stats=stats)
        (found[0] if stats else found).backward()

    assert products_by_token(step) == 3 * 20 + 10 * stats


def test_one_window_needs_no_fp32_sum_for_the_weight():
    hidden, weight, _ = make_head(2, 3, torch.bfloat16, vocab=20_000)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        linear_tepo_loss(hidden, weight, torch.full((2, 3), -9.0), -torch.ones(2), torch.full((2, 3), 7)).backward()
    assert max(event.self_cpu_memory_usage for event in profile.events()) == weight.nbytes


@pytest.mark.parametrize(("rows", "expected"), [(20, 20 + 2 * 10), (15, 20 + 2 * 10 + 5)])
def test_log_probs_recompute_only_the_live_rows_beyond_the_budget(rows, expected):
    hidden, weight, _ = make_head(2, 10)

    def step():
        logp = linear_token_logprobs(hidden, weight, torch.ones(2, 10).long(), max_logits_bytes=4 * VOCAB * rows)
        logp[0].sum().backward()

    assert products_by_token(step) == expected


def test_no_tensor_outgrows_the_budget():
    hidden, weight, _ = make_head(8, 50, vocab=5000)
    budget, ids = 4 * 5000 * 30, torch.full((8, 50), 7)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        linear_tepo_loss(hidden, weight, None, torch.ones(8), ids, max_logits_bytes=budget).backward()
        linear_token_logprobs(hidden, weight, ids, max_logits_bytes=budget).sum().backward()
    assert max(event.self_cpu_memory_usage for event in profile.events()) == budget


def rows_of_each_window(call):
    """Runs with products that are efficient from 4 rows, and with a budget for all the logits."""
    with (
        mock.patch.multiple(options, EFFICIENT_ROWS_ON_A_CPU=4, _EFFICIENT_BYTES=0),
        mock.patch.object(products, "write_logits", wraps=products.write_logits) as write_logits,
    ):
        call()
    return [len(call.args[0]) for call in write_logits.call_args_list]


def test_a_window_is_only_as_large_as_its_products_need_or_as_one_off_policy_sequence():
    hidden, weight, _ = make_head(4, 10)
    ids = torch.full((4, 10), 7).where(torch.arange(10) < torch.tensor([[10], [1], [3], [6]]), -100)

    def loss(old_logp):
        return linear_tepo_loss(hidden, weight, old_logp, torch.ones(4), ids).backward()

    assert rows_of_each_window(lambda: loss(None)) == [4] * 5
    assert rows_of_each_window(lambda: loss(torch.zeros(4, 10))) == [10, 4, 6]
    assert rows_of_each_window(lambda: linear_token_logprobs(hidden, weight, ids).sum().backward()) == [4] * 9


@pytest.mark.parametrize(("tokens", "trained", "largest"), [(36, True, 36), (37, True, 4), (36, False, 4)])
def test_one_window_is_taken_where_it_is_smaller_than_an_fp32_sum_of_the_weights_gradient(tokens, trained, largest):
    """That sum is as large as 2H rows of 16-bit logits."""
    hidden, weight, _ = make_head(1, tokens, torch.bfloat16)
    weight.requires_grad_(trained)
    assert (
        max(rows_of_each_window(lambda: linear_token_logprobs(hidden, weight, torch.ones(1, tokens).long()))) == largest
    )


@BUDGETS
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("autocast", [False, True])
def test_fp32_logits_are_never_rounded(target, rows, dtype, autocast):
    head = make_head(dtype=dtype)
    leaves, logits = exact_logits(head)
    _, *rest = rollout(logits.detach(), mask=MASK)
    expected, truth = reference.tepo_loss(logits, *rest), reference.token_logprobs(logits, rest[3], rest[2])[0]
    hidden, weight, bias = head = moved(target, [x.float() for x in head] if autocast else head)
    rest, options = moved(target, rest), {"bias": bias, "max_logits_bytes": 4 * VOCAB * rows, "backend": target.backend}
    with torch.autocast(target.device, dtype, enabled=autocast):
        loss = linear_tepo_loss(hidden, weight, *rest, fp32_logits=True, **options)
        exact, rounded = (
            linear_token_logprobs(hidden, weight, rest[3], rest[2], fp32_logits=on, **options) for on in (True, False)
        )
    assert max(relative_error(loss, expected), relative_error(exact, truth)) < 1e-5 < relative_error(rounded, truth) / 5
    for found, wanted in ((loss, expected), (exact.sum(), truth.sum())):
        wanted = torch.autograd.grad(wanted, leaves, retain_graph=True)
        assert_gradients(torch.autograd.grad(found, head), wanted, torch.finfo(dtype).eps)
