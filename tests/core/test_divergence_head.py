"""`linear_divergence_loss` against the reference on both heads' logits, and its cost in products and memory."""

import pytest
import torch
import torch.nn.functional as F
from support.batches import on, relative_error
from support.devices import waits_of
from support.divergences import KINDS
from torch.testing import assert_close
from torch.utils.flop_counter import FlopCounterMode

from tepo_kernels import linear_divergence_loss, reference

MASK = torch.tensor([[1, 1, 1, 0], [0, 1, 0, 1], [1, 1, 0, 0]])
VOCAB = 67
TWO_ROWS = 2 * 2 * VOCAB * 4


def heads(dtype=torch.float32, target_dtype=None, vocabs=(VOCAB, VOCAB)):
    """The target is wider, and has a spare position."""
    own = {"hidden": (3, 4, 8), "weight": (vocabs[0], 8), "bias": (vocabs[0],)}
    target = {"target_hidden": (3, 5, 12), "target_weight": (vocabs[1], 12), "target_bias": (vocabs[1],)}
    tensors = {name: (0.8 * torch.randn(shape)).to(dtype) for name, shape in own.items()}
    return tensors | {name: (0.8 * torch.randn(shape)).to(target_dtype or dtype) for name, shape in target.items()}


def with_leaves(tensors):
    tensors = {name: tensor.detach().requires_grad_() for name, tensor in tensors.items()}
    return tensors, [tensors[name] for name in ("hidden", "weight", "bias")]


def truth(tensors, mask=MASK, logit_scale=1.0, target_logit_scale=1.0, **options):
    """Returns the loss, each token's divergence, and the gradients."""
    exact, leaves = with_leaves({name: tensor.double() for name, tensor in tensors.items()})
    logits = logit_scale * F.linear(*leaves)
    targets = F.linear(exact["target_hidden"][:, :4], exact["target_weight"], exact["target_bias"])
    values = reference.token_divergence(logits, target_logit_scale * targets, mask, **options)
    loss = values.sum() / mask.sum().clamp(min=1)
    return loss, values, torch.autograd.grad(3 * loss, leaves)


def assert_exact(tensors, bound=1e-5, mask=MASK, own_options=None, **options):
    expected, values, expected_grads = truth({name: each.cpu() for name, each in tensors.items()}, mask, **options)
    tensors, leaves = with_leaves(tensors)
    mask = mask.to(leaves[0].device)
    loss, stats = linear_divergence_loss(**tensors, mask=mask, return_stats=True, **options, **own_options or {})
    (3 * loss).backward()
    assert_close(
        (loss, stats.divergence), (expected, values), rtol=bound, atol=bound, check_dtype=False, check_device=False
    )
    assert max(map(relative_error, [leaf.grad for leaf in leaves], expected_grads)) < bound
    assert tensors["target_hidden"].grad is None and tensors["target_weight"].grad is None
    return stats


@pytest.mark.parametrize("kind", KINDS)
def test_each_side_has_its_own_bias_scale_and_softcap(target, kind):
    tensors = {name: on(target, tensor) for name, tensor in heads().items()}
    transforms = {"logit_scale": 0.6, "target_logit_scale": 1.7, "softcap": 4.0, "target_softcap": 6.0}
    own_options = {"backend": target.backend, "max_logits_bytes": TWO_ROWS}
    assert_exact(
        tensors, mask=MASK * (torch.arange(4) < 2), kind=kind, temperature=0.8, own_options=own_options, **transforms
    )


@pytest.mark.parametrize("budget", [TWO_ROWS, 1 << 20], ids=["windows", "one window"])
@pytest.mark.parametrize(
    ("dtype", "target_dtype", "bound"),
    [
        (torch.float32, None, 1e-5),
        (torch.bfloat16, None, 3e-2),
        (torch.float16, None, 4e-3),
        (torch.float32, torch.bfloat16, 1e-5),
        (torch.bfloat16, torch.float32, 1e-2),
    ],
    ids=str,
)
def test_any_two_dtypes(device, dtype, target_dtype, bound, budget):
    tensors = {name: tensor.to(device) for name, tensor in heads(dtype, target_dtype).items()}
    stats = assert_exact(tensors, bound, target_logit_scale=0.5, own_options={"max_logits_bytes": budget})
    logits = F.linear(*(tensors[name].cpu().double() for name in ("hidden", "weight", "bias")))
    _, entropy = reference.token_logprobs(logits, 0 * MASK, MASK)
    assert relative_error(stats.entropy, entropy) < bound


def test_fp32_logits_keep_the_gap_between_two_nearly_equal_heads_in_bf16():
    tensors = heads(torch.bfloat16)
    tensors |= {"target_hidden": tensors["hidden"], "target_weight": tensors["weight"]}
    tensors["target_bias"] = (tensors["bias"] + 0.005 * torch.randn(VOCAB)).bfloat16()
    _, _, expected = truth(tensors)
    tensors, leaves = with_leaves(tensors)
    errors = {}
    for fp32_logits in (False, True):
        loss = linear_divergence_loss(**tensors, mask=MASK, fp32_logits=fp32_logits)
        errors[fp32_logits] = relative_error(torch.autograd.grad(3 * loss, leaves[1])[0], expected[1])
    assert errors[True] < 0.01 and errors[False] > 0.1


@pytest.mark.parametrize("scale", [1, 300])
def test_an_fp16_gradient_neither_underflows_nor_overflows(scale):
    """The second target makes the reverse KL, and so its slopes, large."""
    tensors = heads(torch.float16)
    tensors["target_bias"] *= scale
    _, _, expected = truth(tensors)
    tensors, leaves = with_leaves(tensors)
    loss = linear_divergence_loss(**tensors, mask=MASK, num_tokens=7 * 2**24, max_logits_bytes=TWO_ROWS)
    grads = torch.autograd.grad(3 * 2**24 * loss, leaves)
    assert max(map(relative_error, grads, expected)) < 4e-3


@pytest.mark.parametrize("vocabs", [(64, 80), (80, 64)])
def test_vocabularies_that_differ_by_padding(vocabs):
    tensors = heads(vocabs=vocabs)
    assert_exact(tensors, vocab_size=61)
    with pytest.raises(ValueError, match=f"has {vocabs[0]} token ids, but the target has {vocabs[1]}"):
        linear_divergence_loss(**tensors, mask=MASK)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("budget", [TWO_ROWS, 1 << 20], ids=["windows", "one window"])
def test_an_unmasked_token_costs_four_products_and_a_masked_one_none(kind, budget):
    tensors, _ = with_leaves(heads())
    tensors["hidden"].data[MASK == 0] = torch.nan
    with FlopCounterMode(display=False) as counter:
        loss = linear_divergence_loss(**tensors, mask=MASK, kind=kind, max_logits_bytes=budget)
        loss.backward()
    assert counter.get_total_flops() == 2 * 7 * VOCAB * (3 * 8 + 12)
    assert tensors["weight"].grad.isfinite().all()


def test_the_budget_holds_the_logits_of_both_sides():
    hidden, weight = torch.randn(64, 2, requires_grad=True), torch.randn(5000, 2, requires_grad=True)
    budget = 2 * 8 * 5000 * 4
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        linear_divergence_loss(hidden, weight, -hidden, weight, torch.ones(64), max_logits_bytes=budget).backward()
    sizes = sorted(event.self_cpu_memory_usage for event in profile.events())
    assert sizes[-2:] == [budget / 2] * 2 and sizes[-3] < budget / 4


def test_a_batch_with_no_token_has_a_loss_and_a_gradient_of_zero():
    tensors, leaves = with_leaves(heads())
    loss = linear_divergence_loss(**tensors, mask=0 * MASK, num_tokens=0)
    assert loss == 0 and not any(grad.any() for grad in torch.autograd.grad(loss, leaves))


def test_autocast_multiplies_both_sides_in_its_dtype():
    tensors = heads()
    with torch.autocast("cpu", torch.bfloat16):
        loss = linear_divergence_loss(**tensors, mask=MASK)
    assert loss == linear_divergence_loss(**{name: each.bfloat16() for name, each in tensors.items()}, mask=MASK)


def test_the_host_waits_once_however_many_windows_there_are(gpu_device):
    tensors, _ = with_leaves({name: each.to(gpu_device) for name, each in heads(torch.bfloat16).items()})
    mask = MASK.bool().to(gpu_device)
    waits = waits_of(lambda: linear_divergence_loss(**tensors, mask=mask, max_logits_bytes=TWO_ROWS).backward())
    assert len(waits) == 1, waits


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target_weight": torch.zeros(VOCAB, 8)}, r"target_weight is \[67, 8\] but target_hidden is \[3, 5, 12\]"),
        ({"target_hidden": torch.zeros(3, 3, 12)}, r"target_hidden is \[3, 3, 12\] but mask is \[3, 4\]"),
        ({"target_bias": torch.zeros(VOCAB).half()}, "target_bias is torch.float16"),
        ({"target_logit_scale": 0}, "target_logit_scale is 0"),
        ({"max_logits_bytes": VOCAB * 4}, "one row of logits takes 536"),
    ],
)
def test_an_error_names_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        linear_divergence_loss(**heads() | change, mask=MASK)
