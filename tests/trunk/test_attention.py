"""Attention on a tree against one row at a time: on the CPU, on stand-ins for each kind of GPU, and on a real one."""

import contextlib
import random
from unittest import mock

import numpy as np
import pytest
import torch
from support.batches import relative_error
from support.gpu_attention import gpu
from support.models import tiny_model
from support.rollouts import TREE, distinct_prefixes, gradient, loss_of, rollout, true_loss, watch_tokens

from tepo_kernels._compat import torch_internals
from tepo_kernels.trunk.passes.copies import copies
from tepo_kernels.trunk.passes.flat import attention, buckets, prefixes, segments
from tepo_kernels.trunk.passes.flat.segments import Reach
from tepo_kernels.trunk.plan import tree

pytestmark = pytest.mark.filterwarnings("error:The head cannot", "error:The trunk cannot")
BF16, FP16, FP32 = torch.bfloat16, torch.float16, torch.float32
BOUNDS = {FP32: 1e-5, FP16: 1e-3, BF16: 8e-3}


def family(prefix=150, lengths=(3, 9, 40, 200)):
    """Rows behind one prefix, a next turn, a repeat and a stranger."""
    rows = [np.array([1] * prefix + [2 + n] * length) for n, length in enumerate(lengths)]
    return [*rows, np.append(rows[1], [7] * 5), rows[0], np.array([0] * 17)]


def states(count, dtype, size=16, value_size=None, device="cpu"):
    shapes = [(count, 4, size), (count, 2, size), (count, 2, value_size or size)]
    return [torch.randn(shape).to(device, dtype).requires_grad_() for shape in shapes]


def row_by_row(grown, rows, reach, q, k, v, sinks=None):
    out = q.new_zeros(*q.shape[:2], v.shape[2])
    for node, row in zip(torch.from_numpy(grown.node), rows, strict=True):
        node, j = node[: len(row)], torch.arange(len(row))
        i, chunk = j[:, None], reach.chunk or len(row)
        seen = (j <= i) & (i - j < (reach.window or len(row))) & (i // chunk == j // chunk)
        scores = 0.3 * torch.einsum("ihd,jhd->hij", q[node], k[node].repeat_interleave(2, 1))
        scores = scores.masked_fill(~seen, -torch.inf)
        if sinks is not None:
            scores = torch.cat([scores, sinks[:, None, None].expand(-1, len(row), 1)], 2)
        weights = scores.softmax(-1)[..., : len(row)]
        out = out.index_copy(0, node, torch.einsum("hij,jhd->ihd", weights, v[node].repeat_interleave(2, 1)))
    return out


def assert_exact(reach, dtype, dropout=0.0, rows=None, with_sinks=False, **sizes):
    grown = tree.grow(rows := rows or family())
    leaves = states(len(grown.first), dtype, **sizes)
    if with_sinks:
        leaves.append(torch.tensor([-2.0, 0.1, 2.3, 5.7], device=leaves[0].device, requires_grad=True))
    exact = [x.detach().cpu().double().requires_grad_() for x in leaves]
    found, expected = (
        attention.Kernels(grown).attend(*leaves[:3], reach, 0.3, dropout, *leaves[3:]),
        row_by_row(grown, rows, reach, *exact),
    )
    upstream = torch.randn(found.shape).to(found)
    pairs = zip(
        (found, *torch.autograd.grad(found, leaves, upstream)),
        (expected, *torch.autograd.grad(expected, exact, upstream.cpu().double())),
        strict=True,
    )
    errors = [relative_error(*pair) for pair in pairs]
    assert max(errors[:4]) < BOUNDS[dtype]
    assert max(errors) < 2 * BOUNDS[dtype]  # A sink's gradient is a sum of rounded terms that mostly cancel.


REACHES = pytest.mark.parametrize("reach", [Reach(), Reach(window=2), Reach(window=24), Reach(chunk=32)], ids=str)


@REACHES
@pytest.mark.parametrize("dtype", BOUNDS)
def test_a_tree_attends_as_its_rows_do(reach, dtype, device):
    assert_exact(reach, dtype, device=device)


@REACHES
@pytest.mark.parametrize(
    ("machine", "dtype", "options", "kernel"),
    [
        ({}, BF16, {}, "varlen"),
        ({}, FP16, {"size": 256}, "varlen"),
        ({"rocm": True}, FP16, {}, "flash"),
        ({}, BF16, {"dropout": 0.1}, "flash"),
        ({}, FP32, {}, "efficient"),
        ({}, BF16, {"size": 264}, "efficient"),
        ({}, BF16, {"value_size": 8}, "efficient"),
        ({"ampere": False}, FP16, {}, "efficient"),
    ],
    ids=str,
)
def test_each_gpu_gets_its_best_kernel_and_no_mask_as_large_as_a_row(reach, machine, dtype, options, kernel):
    with gpu(**machine) as device:
        assert_exact(reach, dtype, **options)
    if kernel == "varlen":
        assert device.calls == ["varlen"]
    elif reach.window:
        assert "efficient" in device.calls and max(map(max, device.masks)) <= attention.SHORTEST_PIECE + reach.window
    else:
        assert set(device.calls) == {kernel} and not device.masks


@REACHES
@pytest.mark.parametrize("dtype", BOUNDS)
def test_sinks_take_their_share_and_get_their_gradient(reach, dtype, device):
    assert_exact(reach, dtype, with_sinks=True, device=device)


@REACHES
@pytest.mark.parametrize(
    ("machine", "dtype", "options", "kernels"),
    [
        ({}, BF16, {}, ["varlen"]),
        ({"rocm": True}, FP16, {}, ["flash", "efficient"]),
        ({"rocm": True}, FP16, {"size": 256}, ["efficient"]),
        ({}, FP32, {}, ["efficient"]),
    ],
    ids=str,
)
def test_so_they_do_on_each_gpu(reach, machine, dtype, options, kernels):
    with gpu(**machine) as device:
        assert_exact(reach, dtype, with_sinks=True, **options)
    assert device.calls and set(device.calls) <= set(kernels)


@pytest.mark.parametrize("on_gpu", [False, True])
def test_very_many_rows_behind_one_prefix_take_their_keys_in_rounds(monkeypatch, on_gpu):
    monkeypatch.setattr(attention, "ROUND_BYTES", 0)
    rows = family(150, [1] * 40)
    grown = tree.grow(rows)
    assert len(segments.rounds(grown, segments.segments_of(grown, Reach()), max_keys=0)) > 2
    with gpu() if on_gpu else contextlib.nullcontext():
        assert_exact(Reach(), FP16, rows=rows)
        assert_exact(Reach(), FP16, rows=rows, with_sinks=True)


def keys_of_each_call(rows, heads, key_heads):
    """Returns the keys that each call of the flash kernel gets, as [tokens,heads], for heads of 128 features."""
    grown = tree.grow(rows)
    query = torch.empty(len(grown.first), heads, 128, dtype=BF16, device="meta")
    key = torch.empty(len(grown.first), key_heads, 128, dtype=BF16, device="meta")
    shapes = []

    def flash_forward(query, key, *_):
        shapes.append(tuple(key.shape[:2]))
        return torch.empty_like(query), query.new_empty(heads, len(query), dtype=FP32)

    with gpu(), mock.patch.object(torch_internals, "flash_forward", flash_forward):
        attention.Kernels(grown).attend(query, key, key, Reach(), None, 0.0)
    return shapes


def test_a_round_is_sized_by_the_key_gradients_of_every_query_head():
    """These are the heads of Qwen2.5-7B, with 512 rows behind a prompt that is too short for a call of its own."""
    calls = keys_of_each_call([np.array([1] * 140 + [2 + n] * 400) for n in range(512)], 28, 4)
    keys = [tokens for tokens, _ in calls]
    assert sum(keys) == 512 * 540
    assert max(keys) <= 140 + 512 * 400 and len(keys) == 2
    assert {heads for _, heads in calls} == {4}


@pytest.mark.parametrize(("heads", "key_heads"), [(16, 8), (28, 4)])
def test_a_long_prompt_is_read_where_it_lies_and_a_short_one_is_gathered(heads, key_heads):
    def calls(prompt, response):
        return keys_of_each_call([np.array([1] * prompt + [2 + n] * response) for n in range(16)], heads, key_heads)

    assert calls(4096, 256) == [(4096 + 16 * 256, key_heads), (4096, key_heads)]
    assert calls(140, 707) == [(16 * (140 + 707), key_heads)]


def random_family(seed):
    """Returns rows that fork at many depths. Each continues the start of an earlier one."""
    draw = random.Random(seed)
    rows = [[0] * draw.randint(1, 30)]
    for number in range(1, 10):
        earlier = draw.choice(rows)
        rows.append(earlier[: draw.randint(0, len(earlier))] + [number] * draw.randint(1, 12))
    return list(map(np.array, rows))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("with_sinks", [False, True])
@pytest.mark.parametrize("shortest", [1, 5])
def test_prefixes_with_calls_of_their_own_are_merged_exactly(monkeypatch, device, seed, with_sinks, shortest):
    """Shorter prefixes are gathered beside them. With all of them served apart, no key is gathered."""
    monkeypatch.setattr(
        prefixes, "_is_worth_a_call", lambda prefix, _: prefix.keys.stop - prefix.keys.start >= shortest
    )
    rows = [*random_family(seed), np.array([0] * 40), np.array([0] * 36 + [77])]
    spy = mock.patch.object(torch_internals, "flash_forward", wraps=torch_internals.flash_forward)
    with gpu() if device == "cpu" else contextlib.nullcontext(), spy as flash_forward:
        assert_exact(Reach(), BF16 if seed % 2 else FP16, rows=rows, with_sinks=with_sinks, device=device)

    first, *others = (len(call.args[1]) for call in flash_forward.call_args_list)
    assert others
    assert shortest > 1 or first == tree.distinct_tokens(rows)


@pytest.mark.parametrize("machine", [None, {}, {"rocm": True}], ids=str)
def test_backward_gathers_the_keys_again(machine):
    grown, saved = tree.grow(family(400, [4] * 16)), {}
    leaves = states(len(grown.first), BF16)

    def pack(tensor):
        saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with contextlib.nullcontext() if machine is None else gpu(**machine):
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            out = attention.Kernels(grown).attend(*leaves, Reach(), None, 0.0)
        out.sum().backward()
    assert 1 < sum(saved.values()) / sum(x.nbytes for x in leaves) < 2  # gathered keys would make it 8


def test_the_gradients_of_copies_are_summed_in_fp32():
    token = torch.ones(1, 1, dtype=BF16, requires_grad=True)
    copies(token, torch.zeros(1024, dtype=torch.long)).sum().backward()
    assert token.grad == 1024


@pytest.mark.parametrize(("rows", "median"), [(64, 100), (640, 100), (64, 1000)])
def test_buckets_are_few_and_their_keys_in_proportion_to_the_tokens(rows, median):
    lengths = (median * (0.6 * torch.randn(rows)).exp()).long().add(1).tolist()
    grown = tree.grow([np.array([n // 8] * 16 + [n] * length) for n, length in enumerate(lengths)])
    (one_round,) = segments.rounds(grown, segments.segments_of(grown, Reach()), max_keys=1 << 20)
    plan = buckets.Buckets(one_round, None, torch.empty(0), on_gpu=False)
    assert len(plan.masks) <= 12 and sum(plan.keys.sizes) < 1.25 * (sum(lengths) + 16 * rows)


@pytest.mark.parametrize("kind", ["qwen2", "gemma3_text"])
def test_a_model_makes_one_varlen_call_a_layer(kind):
    model, batch = tiny_model(kind), rollout(TREE)
    expected, tokens = gradient(model, true_loss(model, batch)), watch_tokens(model)
    with gpu() as device:
        loss_of(model.half(), batch)
        device.calls.clear()
        found = gradient(model, loss_of(model, batch))
    assert device.calls == ["varlen"] * 2
    assert tokens[-1] == distinct_prefixes(TREE)
    assert relative_error(found, expected) < 0.01


def test_grouped_heads_in_fp32_build_no_scores_even_with_nothing_to_share():
    model, batch = tiny_model(), rollout([([11 + n] * 7, [30 + n] * 8, 1.0 - n) for n in (0, 2, 3)])
    with gpu() as device:
        loss_of(model, batch)
        device.calls.clear()
        found = gradient(model, loss_of(model, batch))
    assert device.calls == ["efficient"] * 2 and not device.masks
    assert relative_error(found, gradient(model, true_loss(model, batch))) < 5e-5
