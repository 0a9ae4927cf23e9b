"""The softmax over a sampler's support, from logits and from the head, against the reference in fp64."""

import functools
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from support.batches import on, relative_error
from support.targets import needs_the_cpu_kernel
from torch.testing import assert_close

from tepo_kernels import backends, linear_tepo_loss, linear_token_logprobs, reference, tepo_loss, token_logprobs
from tepo_kernels._head import products
from tepo_kernels._head import support as head_support
from tepo_kernels._op.support import Candidates, forms

VOCAB = 67
MASK = torch.tensor([[1, 1, 1], [0, 1, 0], [1, 0, 1]]) > 0
LABELS = torch.tensor([[3, 66, 0], [9, 5, 9], [5, 9, 40]])
SUPPORT = torch.tensor(
    [
        [[3, 5, 66, -1], [5, -1, 5, 0], [-1, -1, -1, -1]],  # with the label; without, and a repeat; the label alone
        [[999, -7, 2, 2], [5, 6, 7, 8], [1, 1, 1, 1]],  # anything may lie under the mask
        [[5, 5, -1, -1], [2, 3, 4, 5], [41, 5, 39, 3]],
    ]
)
ADV = torch.tensor([1.0, -0.5, 0.7])
SOFTMAXES = pytest.mark.parametrize("softmax", [{}, {"temperature": 0.7, "softcap": 3.0}], ids=["plain", "capped"])


def ragged(support):
    return support[support != -1].int(), (support != -1).sum(-1)


def there(target, *values):
    return [tuple(there(target, *x)) if isinstance(x, tuple) else on(target, x) for x in values]


def make_head(width=24, dtype=torch.float32, shape=(3, 3), vocab=VOCAB):
    head = [(torch.randn(size) * 1.5 / width**0.25).to(dtype) for size in [(*shape, width), (vocab, width), (vocab,)]]
    return head, [x.double().requires_grad_() for x in head]


def leaves(target, head):
    return [on(target, x).requires_grad_() for x in head]


def assert_gradients(found, expected, bound=1e-5):
    assert max(relative_error(a, b) for a, b in zip(found, expected, strict=True)) < bound


@pytest.fixture(params=["gathered", "masked"])
def path(request, monkeypatch):
    """Either way is taken, and asserted."""
    if request.param == "masked":
        monkeypatch.setattr(forms, "_ALWAYS_FEW", 0)
    with (
        mock.patch.object(Candidates, "of", wraps=Candidates.of) as gathered,
        mock.patch.object(products, "write_logits", wraps=products.write_logits) as dense,
    ):
        yield
    assert gathered.called == (request.param == "gathered") and not (gathered.called and dense.called)


def test_the_reference_is_a_softmax_over_the_listed_ids():
    logits = torch.randn(3, 3, VOCAB)
    for support in (SUPPORT, ragged(SUPPORT)):
        logp, entropy = reference.token_logprobs(logits, LABELS, MASK, support=support)
        own = logits[0, 1, [66, 5, 0]].log_softmax(0)
        assert_close((logp[0, 1], entropy[0, 1]), (own[0], -(own.exp() * own).sum()))
        assert logp[0, 2] == entropy[0, 2] == 0


@SOFTMAXES
@pytest.mark.parametrize("form", [lambda support: support, ragged], ids=["table", "pair"])
def test_the_loss_and_its_gradients_match_the_reference(target, path, softmax, form):
    head, exact = make_head()
    logits = 0.5 * F.linear(*exact)
    logp, entropy = reference.token_logprobs(logits, LABELS, MASK, support=SUPPORT, **softmax)
    old_logp = logp.detach().float() + torch.tensor([[0.1], [0.5], [-0.1]])  # the second is clipped
    expected = reference.tepo_loss(logits, old_logp, ADV, MASK, LABELS, support=SUPPORT, **softmax)
    truth = torch.autograd.grad(expected, [*exact, logits])

    *batch, support = there(target, old_logp, ADV, MASK, LABELS, form(SUPPORT))
    options = {"support": support, "backend": target.backend, "return_stats": True, **softmax}
    hidden, weight, bias, given = found = leaves(target, [*head, logits.detach().float()])
    fused = linear_tepo_loss(
        hidden, weight, *batch, bias=bias, logit_scale=0.5, max_logits_bytes=8 * VOCAB * 2, **options
    )
    for loss, stats in (fused, plain := tepo_loss(given, *batch, **options)):
        assert_close(
            (loss, *stats[:2]), (expected, logp, entropy), check_dtype=False, check_device=False, rtol=1e-5, atol=1e-5
        )
    assert_gradients(torch.autograd.grad(fused[0] + plain[0], found), truth)


@SOFTMAXES
@pytest.mark.parametrize("layout", ["packed", "a spare position"])
def test_log_probs_and_entropy_are_differentiable_in_each_layout(target, path, softmax, layout):
    head, exact = make_head(shape=(3, 4))
    logits, upstream = F.linear(*exact), list(torch.randn(2, 3, 3))
    expected = reference.token_logprobs(logits[:, :3], LABELS, MASK, support=SUPPORT, **softmax)
    truth = torch.autograd.grad(expected, [*exact, logits], upstream)

    hidden, weight, bias, given = found = leaves(target, [*head, logits.detach().float()])
    labels, mask, support, *upstream = there(target, LABELS, MASK, SUPPORT, *upstream)
    if layout == "packed":
        hidden, given, labels, mask, support, *upstream = (
            x[:, :3].flatten(0, 1) for x in (hidden, given, labels, mask, support, *upstream)
        )
    options = {"support": support, "backend": target.backend, "return_entropy": True, **softmax}
    results = [
        *linear_token_logprobs(hidden, weight, labels, mask, bias=bias, **options),
        *token_logprobs(given, labels, mask, **options),
    ]
    assert_gradients([x.view(3, 3) for x in results], 2 * expected)
    assert_gradients(torch.autograd.grad(results, found, 2 * upstream), truth)


@SOFTMAXES
def test_on_policy_in_one_pass(target, path, softmax):
    head, exact = make_head()
    expected = reference.tepo_loss(F.linear(*exact[:2]), None, ADV, MASK, LABELS, support=SUPPORT, **softmax)
    *batch, support = there(target, None, ADV, MASK, LABELS, SUPPORT)
    found, options = leaves(target, head[:2]), {"support": support, "backend": target.backend, **softmax}
    loss = linear_tepo_loss(*found, *batch, **options) + tepo_loss(
        F.linear(*found), *batch, one_pass=True, inplace=True, **options
    )
    assert_gradients(torch.autograd.grad(loss / 2, found), torch.autograd.grad(expected, exact[:2]))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
@pytest.mark.parametrize("width", [1, 37, 144, 1040])
def test_each_dtype_at_any_width_is_rounded_once(target, monkeypatch, dtype, width):
    """With pieces of 2, id 5 and the longest token are summed in several rounds."""
    monkeypatch.setattr(head_support, "PIECE", 2)
    head, exact = make_head(width, dtype)
    expected = reference.token_logprobs(F.linear(*exact), LABELS, MASK, support=SUPPORT)[0]
    hidden, weight, bias = found = leaves(target, head)
    labels, mask, support = there(target, LABELS, MASK, SUPPORT)
    logp = linear_token_logprobs(hidden, weight, labels, mask, bias=bias, support=support, backend=target.backend)
    assert logp.dtype == torch.float32 and relative_error(logp, expected) < 1e-5
    for grad, truth in zip(
        torch.autograd.grad(logp.sum(), found), torch.autograd.grad(expected.sum(), exact), strict=True
    ):
        ulp = torch.finfo(dtype).eps / (1 if target.truncates_bf16 else 2)
        assert_close(grad.cpu().double(), truth, rtol=1.01 * ulp, atol=1e-5 * float(truth.abs().max()))


def test_a_strided_frozen_or_tied_head_and_autocast(target):
    (_, weight, _), (_, exact, _) = make_head()
    ids = torch.randint(VOCAB, (3, 3))
    expected = reference.tepo_loss(F.linear(exact[ids], exact), None, ADV, MASK, LABELS, support=SUPPORT)
    ids, *batch, support = there(target, ids, None, ADV, MASK, LABELS, SUPPORT)
    options = {"support": support, "backend": target.backend}
    for strided in (weight.T.contiguous().T, F.pad(weight, (3, 2))[:, 3:-2]):
        (leaf,) = leaves(target, [strided])
        with torch.autocast(target.device, torch.bfloat16):
            loss = linear_tepo_loss(leaf[ids], leaf, *batch, **options)
        assert_gradients(torch.autograd.grad(loss, leaf), torch.autograd.grad(expected, exact, retain_graph=True))
    hidden = leaf[ids].detach().bfloat16().requires_grad_()
    with torch.autocast(target.device, torch.bfloat16):
        linear_tepo_loss(hidden, leaf.detach(), *batch, **options).backward()
    assert hidden.grad.dtype == torch.bfloat16 and hidden.grad[0, 0].any() and not hidden.grad[0, 2].any()


def test_a_confident_token_keeps_its_gradient():
    logits = torch.tensor([[20.0, 0.0, 1.0, 50.0]], requires_grad=True)
    logp = token_logprobs(logits, torch.tensor([0]), support=torch.tensor([[1, 2]]))
    exact = logits.detach().double().requires_grad_()
    expected = exact[0, :3].log_softmax(0)[0]
    assert_gradients([logp, *torch.autograd.grad(logp, logits)], [expected, *torch.autograd.grad(expected, exact)])


@needs_the_cpu_kernel
def test_a_lone_candidate_and_a_dead_sequence_cost_nothing():
    hidden, weight, _ = (x.requires_grad_() for x in make_head()[0])
    old_logp = linear_token_logprobs(hidden, weight, LABELS, MASK, support=SUPPORT).detach() + torch.tensor(
        [[0], [1], [0]]
    )
    backend = backends.load("cpu")
    with (
        mock.patch.object(backend, "dots", wraps=backend.dots) as dots,
        mock.patch.object(backend, "sum_rows", wraps=backend.sum_rows) as sums,
    ):
        linear_tepo_loss(
            hidden, weight, old_logp, torch.tensor([1.0, -1.0, 0.0]), MASK, LABELS, support=SUPPORT
        ).backward()
    assert dots.call_args.args[3].tolist() == [3, 5, 66, 0, 5, 66, 5, 6, 7, 8]  # and the clipped row's go no further
    assert [len(call.args[1]) for call in sums.call_args_list] == [6, 6]


@pytest.mark.parametrize("mask", [MASK & False, MASK & (torch.arange(3) == 2) & (ADV == 1)[:, None], MASK[:0]])
def test_with_no_candidates_every_gradient_is_zero(target, mask):
    hidden, weight, bias = found = leaves(target, make_head(shape=mask.shape)[0])
    *batch, support = there(target, None, ADV[: len(mask)], mask, LABELS[: len(mask)], SUPPORT[: len(mask)])
    options = {"support": support, "backend": target.backend}
    loss = linear_tepo_loss(hidden, weight, *batch, bias=bias, **options) + tepo_loss(
        F.linear(*found), *batch, **options
    )
    assert loss.isfinite() and not any(grad.any() for grad in torch.autograd.grad(loss, found))


@needs_the_cpu_kernel
def test_long_sums_are_fp32_and_the_same_on_any_number_of_threads(request):
    (hidden, weight, _), exact = make_head(64, torch.bfloat16, (1, 6000), 5000)
    labels, support = torch.randint(5000, (1, 6000)), F.pad(torch.randint(5000, (1, 6000, 3)), (0, 1), value=7)
    ids, counts = ragged(support)
    ids, counts[0, 0] = torch.cat([torch.arange(4996).int(), ids]), 5000
    expected = reference.token_logprobs(F.linear(*exact[:2]), labels, labels >= 0, support=(ids.long(), counts))[0]
    request.addfinalizer(functools.partial(torch.set_num_threads, torch.get_num_threads()))
    found = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        logp = linear_token_logprobs(hidden.requires_grad_(), weight.requires_grad_(), labels, support=(ids, counts))
        found.append(torch.autograd.grad(logp.sum(), (hidden, weight)))
    (dhidden, dweight), truth = found[0], torch.autograd.grad(expected.sum(), exact[:2])
    assert_close(*found, rtol=0, atol=0)
    assert_gradients([dhidden[0, 0], dweight[7], dweight], [truth[0][0, 0], truth[1][7], truth[1]], 2**-8)


@pytest.mark.parametrize("wild", [VOCAB, -2])
def test_an_id_outside_the_vocabulary_gets_what_a_bad_label_gets(path, wild):
    (hidden, weight, _), support = make_head()[0], SUPPORT.clone()
    support[0, 1, 1] = wild
    with pytest.raises(ValueError, match=rf"support holds {wild}, but token ids must lie in \[0, 67\)"):
        linear_token_logprobs(hidden, weight, LABELS, MASK, support=support)
    with mock.patch.object(torch.Tensor, "is_cpu", False):  # a GPU is not made to wait, and gives NaN
        found = linear_token_logprobs(hidden, weight, LABELS, MASK, support=support)
    assert found.isnan().nonzero().tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("support", "error", "message"),
    [
        (SUPPORT[:, :2], ValueError, r"support is \[3, 2, 4\] but labels is \[3, 3\]"),
        (LABELS, ValueError, "one more axis"),
        (SUPPORT.float(), TypeError, "support is torch.float32"),
        ((torch.arange(9), LABELS[:2]), ValueError, r"support's counts is \[2, 3\]"),
        ((torch.arange(8), torch.ones_like(LABELS)), ValueError, "add up to 9"),
        ((torch.arange(9), LABELS - 1), ValueError, "negative"),
        ([[1, 2]] * 3, TypeError, "a tensor or a pair"),
    ],
)
def test_a_support_that_does_not_fit_is_named(support, error, message):
    with pytest.raises(error, match=message):
        token_logprobs(torch.randn(3, 3, VOCAB), LABELS, support=support)


def test_log_probs_take_no_support_and_nothing_has_a_second_derivative():
    with pytest.raises(ValueError, match="support"):
        tepo_loss(torch.zeros(3, 3), None, ADV, MASK, support=SUPPORT)
    hidden, weight, _ = (x.requires_grad_() for x in make_head()[0])
    loss = linear_tepo_loss(hidden, weight, None, ADV, MASK, LABELS, support=SUPPORT)
    with pytest.raises(RuntimeError, match="double backward"):
        torch.autograd.grad(loss, hidden, create_graph=True)[0].sum().backward()
