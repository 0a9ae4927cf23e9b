"""Ranks that split one flat row each get the whole result, and their gradients add up to the whole gradient."""

import contextlib
import copy
import functools
import math
import traceback
import warnings

import pytest
import torch
import torch.distributed as dist
from support import forked, simulated_gpu
from support.batches import relative_error
from support.collectives import as_under_nccl
from support.devices import beside
from support.gpu_attention import gpu
from support.images import image_batch, tiny_vision_model, true_image_loss
from support.models import tiny_model
from support.parts import deep_tree, flat_gradient, group, parts_of, random_tree, tokens_run
from support.rollouts import TREE, distinct_prefixes, gradient, loss_of, one_at_a_time, rollout, true_loss, watch_tokens
from support.sharding import needs_deepspeed, whole_gradient
from torch.testing import assert_close

from tepo_kernels import FallbackWarning, reference
from tepo_kernels.integrations.transformers import (
    causal_lm_divergence,
    causal_lm_logprobs,
    causal_lm_logprobs_at,
    causal_lm_tepo_loss,
)

from .test_parts import IMAGE_ROWS
from .test_parts_on_ranks import SETUPS, train, wrapped
from .test_setups import BOUNDS, adapted, checkpointed


def summed(gradient_of_this_rank):
    total = gradient_of_this_rank.clone()
    dist.all_reduce(total)
    return total


def assert_exact(model, rows, **options):
    """Compares an off-policy loss, its stats and its gradient with those of one row at a time."""
    batch = rollout(rows)
    logp, entropy = one_at_a_time(model, batch)
    old_logp = logp.detach() + 0.05 * torch.randn(logp.shape)
    expected = reference.tepo_loss(logp, old_logp, batch.adv, batch.mask)

    ids, attended, mask, adv, old_logp = beside(model, (*batch, old_logp))
    options |= {"attention_mask": attended, "return_stats": True, "sequence_group": dist.group.WORLD}
    loss, stats = causal_lm_tepo_loss(model, ids, old_logp, adv, mask, **options)
    assert_close((loss, stats.logp, stats.entropy), (expected, logp, entropy), rtol=1e-4, atol=2e-4, check_device=False)
    assert relative_error(summed(gradient(model, loss)), gradient(model, expected)) < 1e-4


def a_tree(kind, device, **settings):
    model = tiny_model(kind, **settings).to(device)
    assert_exact(model, TREE)
    with tokens_run(model) as tokens:
        loss_of(model, rollout(deep_tree()), sequence_group=dist.group.WORLD)
    assert tokens[True] == [math.ceil(distinct_prefixes(deep_tree()) / dist.get_world_size())]


def in_pieces(kind, device):
    model = checkpointed()(adapted()(tiny_model(kind)) if kind == "llama" else tiny_model(kind)).to(device)
    tokens = watch_tokens(model)
    assert_exact(model, deep_tree(), max_layer_tokens=16)
    tokens.clear()
    loss_of(model, rollout(deep_tree()), sequence_group=dist.group.WORLD, max_layer_tokens=16).backward()
    assert 8 < max(tokens) <= 16


def in_parts(kind, device, rows):
    model = checkpointed()(tiny_model(kind)).to(device)
    batch = rollout(rows)
    expected = gradient(model, true_loss(model, batch))
    parts = list(parts_of(model, batch, 32 // dist.get_world_size(), sequence_group=dist.group.WORLD))
    model.zero_grad()
    with tokens_run(model) as tokens:
        for part in parts:
            part.tepo_loss(None, batch.adv, max_layer_tokens=5).backward()
    assert relative_error(summed(flat_gradient(model)), expected) < 1e-4
    assert len(parts) > 1
    assert tokens[False], "No prefix was kept."
    assert sum(tokens[True]) < 0.8 * distinct_prefixes([(prompt, response, 1.0) for prompt, response, _ in rows])


def small_batches(device):
    model = tiny_model("lfm2").to(device)
    assert_exact(model, [([11], [12], 1.0)])  # One token runs, so most ranks have only padding.
    assert_exact(model, [(list(range(11, 30)), [31], 1.0)])  # Only the last rank has a trained token.
    assert_exact(model, [([11, 12, 13], [14, 15], 1.0), ([21, 22, 23], [24, 25], -1.0)])  # The rows are equally long.
    loss = loss_of(model, rollout([([11, 12], [13], 0.0)]), sequence_group=dist.group.WORLD)
    assert not gradient(model, loss).any()


def the_other_heads(device):
    model = tiny_model("qwen2").to(device)
    teacher = tiny_model("lfm2", hidden_size=48).to(device)
    ids, attended, mask, _ = beside(model, rollout(TREE))
    chosen = beside(model, torch.randint(97, (*ids.shape, 3)))
    calls = [
        functools.partial(causal_lm_logprobs, model, ids, mask),
        functools.partial(causal_lm_logprobs, model, ids, mask, support=chosen),
        functools.partial(causal_lm_logprobs_at, model, ids, chosen, mask),
        functools.partial(causal_lm_divergence, model, teacher, ids, mask, kind="jsd"),
    ]
    for call in calls:
        expected = call(attention_mask=attended, return_entropy=True)
        split = call(attention_mask=attended, return_entropy=True, sequence_group=dist.group.WORLD)
        assert_close(split, expected, rtol=1e-4, atol=1e-5)
        ours, whole = (gradient(model, values.square().sum() + entropy.sum()) for values, entropy in (split, expected))
        assert relative_error(summed(ours), whole) < 1e-4


def a_model_that_is_not_flat(device):
    with pytest.warns(FallbackWarning, match="Each rank of sequence_group runs the whole batch"):
        assert_exact(tiny_model("gemma2").to(device), TREE)


def images(device):
    model = tiny_vision_model("qwen3_vl")
    batch = image_batch(model, IMAGE_ROWS)
    options = {"model_inputs": batch.model_inputs, "sequence_group": dist.group.WORLD}
    expected = gradient(model, true_image_loss(model, batch))
    model.to(device).zero_grad()
    with pytest.warns(FallbackWarning, match="since there are images"):
        for part in parts_of(model, batch.rollout, 4, **options):
            part.tepo_loss(None, batch.rollout.adv, num_tokens=1).backward()
    assert relative_error(summed(flat_gradient(model)), expected) < 1e-4


CASES = {
    "fewer key heads than ranks": functools.partial(a_tree, "qwen2", num_key_value_heads=1),
    "key heads that the ranks do not divide": functools.partial(
        a_tree, "qwen3", num_attention_heads=12, num_key_value_heads=3
    ),
    "windows and sinks": functools.partial(a_tree, "gpt_oss"),
    "shared keys": functools.partial(a_tree, "gemma4_text"),
    "the delta rule": functools.partial(a_tree, "qwen3_5_text"),
    "Mamba-2": functools.partial(a_tree, "bamba"),
    "LoRA in pieces": functools.partial(in_pieces, "llama"),
    "a hybrid in pieces": functools.partial(in_pieces, "qwen3_5_text"),
    "parts": functools.partial(in_parts, "gemma3_text", rows=random_tree(3)),
    "a hybrid in parts": functools.partial(in_parts, "nemotron_h", rows=deep_tree()),
    "small batches": small_batches,
    "the other heads": the_other_heads,
    "a model that is not flat": a_model_that_is_not_flat,
    "images": images,
}


def on_a_rank(names, device):
    """Returns the faults, and the collectives of each case."""
    if device == simulated_gpu.NAME:
        simulated_gpu.install()
    dist.init_process_group("nccl" if device == "cuda" else "gloo")
    if device == "cuda":
        torch.cuda.set_device(dist.get_rank())
    warnings.simplefilter("error", FallbackWarning)

    faults = {}
    collectives = {}
    for name in names:
        torch.manual_seed(0)
        kernels = gpu() if device == simulated_gpu.NAME else contextlib.nullcontext()
        with kernels, as_under_nccl(device) as collectives[name]:
            try:
                CASES[name](device=device)
            except AssertionError:
                faults[name] = traceback.format_exc()
    return faults, collectives


def assert_all_pass(names, ranks, device="cpu"):
    outcomes = forked.call(on_a_rank, names, device, ranks=ranks)
    for faults, collectives in outcomes:
        assert not faults, "\n".join(faults.values())
        assert collectives == outcomes[0][1]


def test_two_ranks(device):
    if device == "cuda" and torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    assert_all_pass(list(CASES), 2, device)


@pytest.mark.slow
def test_four_ranks():
    assert_all_pass(list(CASES), 4)


def sharded(names):
    dist.init_process_group("gloo")
    errors = {}
    batch = rollout(deep_tree())
    for name in names:
        torch.manual_seed(0)
        setup = SETUPS[name]
        plain = (setup.adapt or copy.copy)(tiny_model("llama", initializer_range=0.1))
        _, model = wrapped(setup, plain)
        true_loss(plain, batch, num_tokens=8).backward()
        train(model, parts_of(model, batch, 20, sequence_group=dist.group.WORLD), batch.adv)
        errors[name] = relative_error(whole_gradient(model), whole_gradient(plain)) / BOUNDS[setup.rounds_to]
    return errors


@needs_deepspeed
@pytest.mark.slow
def test_the_same_ranks_may_shard_the_model():
    for errors in forked.call(sharded, list(SETUPS), ranks=2):
        assert max(errors.values()) < 1, errors


def count_the_collectives():
    dist.init_process_group("gloo")
    model = tiny_model("qwen2", num_hidden_layers=3)
    counts = []
    for rows, sequence_group in [(group(2), dist.group.WORLD), (deep_tree(), dist.group.WORLD), (deep_tree(), None)]:
        with as_under_nccl() as collectives:
            loss_of(model, rollout(rows), sequence_group=sequence_group)
        names = [collective.name for collective in collectives]
        counts.append((names.count("all_to_all_single"), names.count("all_reduce")))
    return counts


def errors_of_misuse():
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    model = tiny_model("qwen2")
    in_the_group = {"sequence_group": dist.group.WORLD}
    other_advantages = [(prompt, response, adv * (1 + rank)) for prompt, response, adv in group()]
    calls = [
        lambda: loss_of(model, rollout(group(seed=rank)), **in_the_group),
        lambda: loss_of(model, rollout(group(rows=2 + rank)), **in_the_group),
        lambda: loss_of(model, rollout(other_advantages), **in_the_group),
        lambda: loss_of(model, rollout([([11], [12], float(rank))]), **in_the_group),
        lambda: loss_of(model, rollout(), temperature=1.0 + rank, **in_the_group),
        lambda: parts_of(model, rollout(group(rows=2 + 6 * rank)), 16, **in_the_group),
        lambda: loss_of(tiny_model("qwen3", num_attention_heads=3, num_key_value_heads=1), **in_the_group),
        lambda: loss_of(tiny_model("qwen3_5_text", linear_num_key_heads=1, linear_num_value_heads=3), **in_the_group),
    ]
    errors = []
    for call in calls:
        with pytest.raises(ValueError, match="sequence_group") as error:
            call()
        errors.append("differ" if "differ in" in str(error.value) else "3 heads" in str(error.value))
    assert_exact(model, TREE)  # The ranks are still in step.
    return errors


def test_a_layer_takes_two_collectives_and_a_call_without_a_group_takes_none():
    for small, large, alone in forked.call(count_the_collectives, ranks=2):
        assert small == large
        assert small[0] == 2 * 3
        assert alone == (0, 0)


def test_different_batches_and_indivisible_heads_are_errors_on_every_rank():
    assert forked.call(errors_of_misuse, ranks=2) == [["differ"] * 6 + [True] * 2] * 2


def test_a_sequence_group_must_be_a_process_group():
    with pytest.raises(TypeError, match="sequence_group is a int"):
        loss_of(tiny_model(), sequence_group=2)
