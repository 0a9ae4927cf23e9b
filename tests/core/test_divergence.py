"""`token_divergence` against the reference in fp64, on every back end."""

import math

import pytest
import torch
from support.batches import DTYPES, assert_gradient, on, relative_error
from support.divergences import KINDS, assert_exact, ours, sides, truth
from support.targets import FAST_TARGETS
from torch.testing import assert_close

from tepo_kernels import reference, token_divergence

every_kind = pytest.mark.parametrize("kind", KINDS)
INF = math.inf


@every_kind
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_the_value_the_entropy_and_their_gradient(target, kind, dtype):
    """Each row starts at another alignment, and is longer than one trip of any kernel's loop."""
    logits, targets = sides(1, 3, 4999, dtype=dtype)
    logits[0, 1] = targets[0, 1] = torch.nan
    assert_exact(target, logits, targets, torch.tensor([[1, 0, 1]]), kind=kind, beta=0.3, temperature=0.7, entropy=0.4)


@every_kind
@pytest.mark.parametrize("caps", [{"softcap": 3.0}, {"target_softcap": 2.0}, {"softcap": 30.0, "target_softcap": 4.0}])
def test_each_side_has_its_own_softcap_and_spare_lanes_stay_out(target, kind, caps):
    logits, targets = sides(1, 1, 257)
    assert_exact(target, logits - 6, targets - 3, kind=kind, **caps)


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_equal_logits_give_exactly_zero(target, kind, dtype):
    logits, _ = sides(1, 2, 2500, dtype=dtype)
    logits[0, 1, :2100] = -INF
    value, _, grad = ours(target, logits, logits.clone(), kind=kind, beta=0.3, temperature=0.7)
    assert not value.any() and not grad.any()


@every_kind
@pytest.mark.parametrize(("centre", "noise"), [(20, 2e-2), (20, 1e-3), (0, 1e-3)])
def test_nearly_equal_models_in_fp32(target, kind, centre, noise):
    """At a noise of 1e-3 the KL is 5e-7, and the difference of two log-sum-exps has no correct digit."""
    logits = centre + 2 * torch.randn(1, 2, 4500)
    targets = logits + noise * torch.randn_like(logits)
    value, _, grad = ours(target, logits, targets, kind=kind)
    true_value, _, true_grad = truth(logits, targets, kind=kind)
    assert_close(value.double(), true_value, rtol=3e-6 / noise, atol=0)
    assert_gradient(target, grad, true_grad)


@every_kind
def test_nearly_equal_models_in_bf16(target, kind):
    """Only unlikely tokens differ, each by one step of bf16."""
    logits = (4 * torch.randn(1, 2, 4500)).bfloat16()
    targets = torch.where(
        logits < 4, logits.nextafter(torch.full_like(logits, INF).copysign(torch.randn_like(logits))), logits
    )
    value, _, grad = ours(target, logits, targets, kind=kind)
    true_value, _, true_grad = truth(logits, targets, kind=kind)
    assert 0 < true_value.max() < 1e-6
    assert_close(value.double(), true_value, rtol=1e-3, atol=0)
    assert_gradient(target, grad, true_grad)


@every_kind
@pytest.mark.parametrize("targets_favourite", [3000, 17], ids=["agreeing", "disagreeing"])
def test_a_confident_token_keeps_its_gradient(target, kind, targets_favourite):
    logits, targets = sides(1, 1, 4200, spread=0.5)
    logits[..., 3000] = 26
    targets[..., targets_favourite] = 27
    value, _, grad = ours(target, logits, targets, kind=kind)
    true_value, _, true_grad = truth(logits, targets, kind=kind)
    assert_close(value.double(), true_value, rtol=1e-4, atol=0)
    assert_gradient(target, grad, true_grad)


@every_kind
def test_an_offset_between_the_sides_costs_no_digits(target, kind):
    logits, targets = sides(1, 1, 700)
    assert_exact(target, logits, targets + 10_000, kind=kind)


@every_kind
@pytest.mark.parametrize("rising", ["model", "target", "both"])
def test_tops_that_keep_rising(target, kind, rising):
    logits, targets = sides(1, 1, 9000, spread=0.1)
    ramp = torch.arange(9000) / 300
    assert_exact(
        target, logits + ramp * (rising != "target"), targets + ramp * (rising != "model"), kind=kind, entropy=1
    )


@every_kind
@pytest.mark.parametrize("impossible", [-INF, -1e9, torch.finfo(torch.float32).min])
def test_tokens_that_both_sides_rule_out_add_nothing(target, kind, impossible):
    logits, targets = sides(1, 1, 9000)
    logits[..., :8300] = targets[..., :8300] = impossible
    value, entropy, grad = ours(target, logits, targets, kind=kind, entropy=0.5)
    expected = truth(logits[..., 8300:], targets[..., 8300:], kind=kind, entropy=0.5)
    assert_close((value.double(), entropy.double()), expected[:2], rtol=1e-5, atol=1e-6)
    assert_gradient(target, grad[..., 8300:], expected[2])
    assert not grad[..., :8300].any()


@pytest.mark.parametrize(("kind", "side"), [("reverse_kl", 0), ("forward_kl", 1), ("jsd", 0), ("jsd", 1)])
def test_minus_infinity_on_one_side_may_leave_the_divergence_finite(target, kind, side):
    pair = sides(1, 2, 4500)
    pair[side][0, 0, :4400] = -INF
    pair[side][0, 1, pair[1 - side][0, 1].argmax()] = -INF
    assert_exact(target, *pair, kind=kind, entropy=0.5)


@pytest.mark.parametrize("column", [0, 300, "likeliest"])
def test_a_kl_is_infinite_where_its_second_distribution_rules_out_a_token(target, column):
    full, partial = sides(1, 1, 301)
    partial[..., full.argmax() if column == "likeliest" else column] = -INF
    value, _, grad = ours(target, full, partial, kind="reverse_kl")
    assert value.item() == INF and grad.isnan().all()

    value, _, grad = ours(target, partial, full, kind="forward_kl")
    assert value.item() == INF
    assert_gradient(target, grad, partial.double().softmax(-1) - full.double().softmax(-1))

    _, _, grad = ours(target, full, partial, kind="reverse_kl", upstream=0, entropy=1)
    assert_gradient(target, grad, truth(full, full, upstream=0, entropy=1)[2])


@every_kind
def test_the_extremes_of_fp16(target, kind):
    logits = torch.tensor([[[65504, -65504, 0]]]).half()
    assert_exact(target, logits, logits.flip(-1), kind=kind)


@every_kind
@pytest.mark.parametrize("side", [0, 1])
def test_a_row_without_a_distribution_is_nan_and_leaves_the_others_alone(target, kind, side):
    pair = sides(1, 3, 70)
    pair[side][0, 0, 40] = torch.nan
    pair[side][0, 1] = -INF
    value, _, grad = ours(target, *pair, kind=kind)
    assert value[0, :2].isnan().all() and grad[0, :2].isnan().all()
    assert value[0, 2].isfinite() and grad[0, 2].isfinite().all()


LAYOUTS = {
    "a spare position on one side": lambda x, y: (x, y[:, :-1], torch.ones(2, 1)),
    "a spare position on the other": lambda x, y: (x[:, :-1], y, torch.ones(2, 1)),
    "transposed": lambda x, y: (x.transpose(0, 1), y, torch.tensor([[1, 1], [0, 1]]).T),
    "unlike alignments": lambda x, y: (x[..., 1:], y[..., :-1], None),
    "strided ids": lambda x, y: (x[..., ::2], y[..., ::2], None),
    "one target for all": lambda x, y: (x, y[:1, :1].expand_as(x), None),
    "packed": lambda x, y: (x[0], y[1], torch.tensor([True, False])),
    "a wider target": lambda x, y: (x, y.float() + 0.001, None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout(target, layout):
    assert_exact(target, *LAYOUTS[layout](*sides(2, 2, 99, dtype=torch.bfloat16)))


@pytest.mark.parametrize("widths", [(80, 96), (96, 80), (75, 75)])
def test_vocabularies_that_differ_by_padding(target, widths):
    logits, targets = (side[..., :width].clone() for side, width in zip(sides(1, 2, 96), widths, strict=True))
    logits[..., 75:] = targets[..., 75:] = torch.nan
    grad = assert_exact(target, logits, targets, kind="jsd", vocab_size=75)
    assert not grad[..., 75:].any()


def test_offsets_past_2_to_the_31(target):
    logits, targets = sides(3, 1, 211, dtype=torch.bfloat16)
    stride = 2**30 + 8
    storage = torch.empty(2 * stride + 211, dtype=torch.bfloat16, device=target.device)  # Hardly any page is touched.
    far = storage.as_strided(logits.shape, (stride, stride, 1)).copy_(targets)
    near = on(target, logits)
    for pair, exact in (((near, far), (logits, targets)), ((far, near), (targets, logits))):
        leaf = pair[0].detach().requires_grad_()
        (grad,) = torch.autograd.grad(token_divergence(leaf, pair[1], kind="jsd", backend=target.backend).sum(), leaf)
        assert_gradient(target, grad, truth(*exact, kind="jsd", upstream=torch.ones(3, 1))[2])


@pytest.mark.parametrize("target", FAST_TARGETS, ids=str, indirect=True)
@every_kind
@pytest.mark.parametrize("shape", [(1, 65_536, 8), (1, 2, 152_064), (2, 1, 1), (0, 3, 5), (2, 0, 5)])
def test_long_rows_many_rows_and_none(target, kind, shape):
    assert_exact(target, *sides(*shape), kind=kind, beta=0.9)


@every_kind
def test_fp64_passes_gradcheck(kind):
    logits, targets = sides(1, 2, 7, dtype=torch.float64)
    options = {"kind": kind, "beta": 0.2, "softcap": 3.0, "temperature": 1.3, "return_entropy": True}
    assert torch.autograd.gradcheck(lambda x: token_divergence(x, targets, **options), [logits.requires_grad_()])


def test_the_target_gets_no_gradient_and_may_come_from_inference_mode(device):
    logits, targets = (side.to(device).requires_grad_() for side in sides(1, 2, 9))
    token_divergence(logits, targets).sum().backward()
    assert targets.grad is None
    with torch.inference_mode():
        made_there = (targets * 1)[:, :, :]
    (grad,) = torch.autograd.grad(token_divergence(logits, made_there).sum(), logits)
    assert torch.equal(grad, logits.grad)


def test_a_target_that_changes_before_backward_and_a_second_derivative_are_errors():
    logits, targets = sides(1, 2, 9)
    value = token_divergence(logits.requires_grad_(), targets).sum()
    (grad,) = torch.autograd.grad(value, logits, create_graph=True)
    with pytest.raises(RuntimeError, match="double backward"):
        grad.sum().backward()
    targets.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        value.backward()


def test_the_reference_is_torchs_own_kl_div():
    logits, targets = sides(2, 2, 9, dtype=torch.float64)
    p, q = (side.div(2).softmax(-1) for side in (logits, targets))
    m = 0.7 * p + 0.3 * q

    def kl(first, second):
        return torch.nn.functional.kl_div(second.log(), first, reduction="none").sum(-1)

    expected = {"reverse_kl": kl(p, q), "forward_kl": kl(q, p), "jsd": 0.3 * kl(q, m) + 0.7 * kl(p, m)}
    for kind, value in expected.items():
        found = reference.token_divergence(logits, targets, torch.ones(2, 2), kind=kind, beta=0.3, temperature=2)
        assert relative_error(found, value) < 1e-12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target_logits": torch.zeros(2, 3, 12)}, "has 9 token ids, but the target has 12.*vocab_size"),
        ({"target_logits": torch.zeros(2, 3, 12), "vocab_size": 10}, "vocab_size is 10.*has 9.*has 12"),
        ({"target_logits": torch.zeros(2, 4, 9)}, r"logits is \[2, 3, 9\] but target_logits is \[2, 4, 9\]"),
        ({"target_logits": torch.zeros(2, 5, 9), "mask": torch.ones(2, 3)}, r"target_logits is \[2, 5, 9\] but mask"),
        ({"target_logits": torch.zeros(2, 3, 9).long()}, "target_logits is torch.int64"),
        ({"target_logits": None}, "target_logits is a NoneType"),
        ({"mask": torch.full((2, 3), 0.5)}, "mask holds 0.5"),
        ({"kind": "kl"}, "kind is 'kl'"),
        ({"kind": "jsd", "beta": 1}, "beta of 1 pass kind='reverse_kl'"),
        ({"vocab_size": 4.0}, "vocab_size is a float"),
        ({"vocab_size": 0}, "vocab_size is 0"),
        ({"target_softcap": -1}, "target_softcap is -1"),
    ],
)
def test_an_error_names_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        token_divergence(torch.zeros(2, 3, 9), **{"target_logits": torch.zeros(2, 3, 9), **change})
