"""Checkpointing of any kind gives the gradient that the model has without it, and leaves nothing patched."""

import concurrent.futures
import contextlib
import copy
import functools
import gc
import weakref
from unittest import mock

import pytest
import torch
from peft import LoraConfig, get_peft_model
from support.images import image_batch, image_loss, tiny_vision_model, true_image_loss
from support.models import tiny_model
from support.rollouts import (
    TREE,
    assert_same_gradients,
    distinct_prefixes,
    gradient_of_each_weight,
    loss_of,
    observer,
    prepared,
    rollout,
    true_loss,
    trunk_passes,
)
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import CheckpointImpl, checkpoint_wrapper

from tepo_kernels import FallbackWarning, trunk
from tepo_kernels.trunk import patches
from tepo_kernels.trunk.handover import cuts
from tepo_kernels.trunk.passes.flat import interface

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot", "ignore:The padding")
BATCH = rollout(TREE)


def with_its_gradient(kind):
    model = tiny_model(kind).train()
    twin = copy.deepcopy(model)
    return model, gradient_of_each_weight(twin, true_loss(twin, BATCH))


def assert_flat_and_exact(model, expected, **options):
    prepared(model)
    loss_of(model, BATCH)
    with trunk_passes(model) as passes:
        loss = loss_of(model, BATCH, **options)
    assert passes == [(distinct_prefixes(TREE), True)]
    assert_same_gradients(gradient_of_each_weight(model, loss), expected)


@pytest.mark.parametrize("reentrant", [False, True])
def test_zamba2_nests_checkpoints_inside_a_layer_that_runs_in_pieces(reentrant):
    model, expected = with_its_gradient("zamba2")
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    with mock.patch.object(cuts, "cut", wraps=cuts.cut) as cut:
        assert_flat_and_exact(model, expected, max_layer_tokens=5)
    assert cut.call_args.args[-1] == 4


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_gemma4_with_shared_keys_is_flat(reentrant):
    model, expected = with_its_gradient("gemma4_text")
    if reentrant is not None:
        model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    assert_flat_and_exact(model, expected, max_layer_tokens=6)


@pytest.mark.parametrize("pack", [True, False])
def test_a_reentrant_checkpoint_keeps_the_gradient_of_lora_in_a_frozen_tower(pack):
    bare = tiny_vision_model("qwen3_vl").train()
    batch = image_batch(bare)
    model = get_peft_model(bare, LoraConfig("CAUSAL_LM", target_modules="all-linear", init_lora_weights=False))
    expected = gradient_of_each_weight(model, true_image_loss(model, batch, bare))
    model.gradient_checkpointing_enable({"use_reentrant": True})
    assert_same_gradients(gradient_of_each_weight(model, image_loss(model, batch, pack=pack)), expected)


@pytest.mark.parametrize("max_layer_tokens", [None, 5])
def test_a_reentrant_checkpoint_keeps_the_gradient_of_a_router_loss(max_layer_tokens):
    def gradient_of_the_router_loss():
        batch = trunk.Batch(BATCH.ids, BATCH.mask, BATCH.attended)
        scorer = trunk.Scorer(prepared(model), batch, lambda layers: torch.cat(layers).sin().sum(), max_layer_tokens)
        trunk.logprobs(scorer, trunk.HeadOptions())
        return gradient_of_each_weight(model, scorer.aux_loss)

    model = tiny_model("mixtral").train()
    expected = gradient_of_the_router_loss()
    model.gradient_checkpointing_enable({"use_reentrant": True})
    assert_same_gradients(gradient_of_the_router_loss(), expected)


@pytest.mark.parametrize("kind", ["llama", "lfm2"])
@pytest.mark.parametrize("implementation", list(CheckpointImpl))
def test_a_checkpoint_may_hold_the_whole_model_with_its_layers_in_pieces(kind, implementation):
    model, expected = with_its_gradient(kind)
    model.gradient_checkpointing_enable()
    with pytest.warns(FallbackWarning, match="one checkpoint holds the whole model"):
        loss = loss_of(checkpoint_wrapper(model, implementation), BATCH, max_layer_tokens=5)
    assert_same_gradients(gradient_of_each_weight(model, loss), expected)


class CheckpointOfAnotherLibrary(torch.autograd.Function):
    @staticmethod
    def forward(ctx, function, states):
        ctx.function = function
        ctx.save_for_backward(states)
        return function(states)

    @staticmethod
    def backward(ctx, grad):
        states = ctx.saved_tensors[0].detach().requires_grad_()
        with torch.enable_grad():
            ctx.function(states).backward(grad)
        return None, states.grad


def another_checkpoint(function, states):
    return CheckpointOfAnotherLibrary.apply(function, states)


@pytest.mark.parametrize("kind", ["llama", "lfm2"])
def test_another_librarys_checkpoint_function_stays_flat(kind):
    model, expected = with_its_gradient(kind)
    model.gradient_checkpointing_enable()
    model._set_gradient_checkpointing(gradient_checkpointing_func=another_checkpoint)
    assert_flat_and_exact(model, expected)


@pytest.mark.parametrize("kind", ["llama", "lfm2", "gemma2"])
def test_a_checkpoint_that_we_cannot_follow_gets_padded_rows(kind):
    model, expected = with_its_gradient(kind)
    layer = model.model.layers[0]
    own_forward = layer.forward
    layer.forward = lambda states, **others: another_checkpoint(functools.partial(own_forward, **others), states)
    is_flat = kind != "gemma2"  # In the shared mode, only that one layer shares nothing.
    with (
        pytest.warns(FallbackWarning, match="checkpoint that we cannot follow") if is_flat else contextlib.nullcontext()
    ):
        loss = loss_of(model, BATCH)
    assert_same_gradients(gradient_of_each_weight(model, loss), expected)


def test_a_layer_that_cannot_be_served_in_backward_raises():
    model, _ = with_its_gradient("llama")
    model.gradient_checkpointing_enable()
    loss = loss_of(model, BATCH)
    changed = mock.patch.object(interface, "_why_not_ours", return_value="it has changed")
    with changed, pytest.raises(RuntimeError, match="cannot be recomputed as it first ran, since it has changed"):
        loss.backward()


@pytest.mark.parametrize("kind", ["llama", "lfm2", "gemma2"])
def test_the_model_works_at_once_after_a_backward_that_failed(kind, device):
    def fail(_):
        raise torch.OutOfMemoryError

    model, _ = with_its_gradient(kind)
    model.to(device).gradient_checkpointing_enable()
    ids = BATCH.ids[:1, -9:].to(device)
    expected = model(ids).logits
    next(model.model.layers[1].parameters()).register_hook(fail)
    with pytest.raises(torch.OutOfMemoryError):
        loss_of(model, BATCH).backward()
    assert not patches._values
    torch.testing.assert_close(model(ids).logits, expected)


@pytest.mark.parametrize("kind", ["llama", "lfm2", "gemma2"])
@pytest.mark.parametrize("earlier", ["packed", "the model's own"])
@pytest.mark.parametrize("on_another_thread", [False, True])
def test_a_forward_hook_may_run_the_backward_of_an_earlier_pass(kind, earlier, on_another_thread):
    """On a GPU, backward runs on the device's thread while the hook's thread waits."""
    model, expected = with_its_gradient(kind)
    model.gradient_checkpointing_enable({"use_reentrant": False})
    loss_of(model, BATCH)
    waiting = [loss_of(model, BATCH) if earlier == "packed" else true_loss(model, BATCH)]

    @observer
    def run_backward(*_):
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            backward = waiting.pop().backward
            thread.submit(backward).result(timeout=60) if on_another_thread else backward()

    with model.model.layers[1].register_forward_hook(run_backward):
        later = loss_of(model, BATCH, max_layer_tokens=5)
    assert_same_gradients({name: parameter.grad for name, parameter in model.named_parameters()}, expected)
    assert_same_gradients(gradient_of_each_weight(model, later), expected)


def test_a_pass_is_freed_with_its_graph_and_needs_no_garbage_collector():
    model, _ = with_its_gradient("llama")
    model.gradient_checkpointing_enable()
    loss_of(model, BATCH)
    states = []
    gc.disable()
    try:
        with model.model.layers[1].register_forward_pre_hook(observer(lambda _, x: states.append(weakref.ref(x[0])))):
            loss_of(model, BATCH, max_layer_tokens=5)
        assert [state() for state in states] == [None]
    finally:
        gc.enable()


def test_patches_may_end_in_any_order():
    entries = {"kept": 0}
    first = patches.applied([patches.Patch(entries, "kept", 1), patches.Patch(entries, "new", 1)])
    second = patches.replaced(entries, "kept", 2)
    first.__enter__()
    second.__enter__()
    assert patches.unpatched(entries, "kept") == 0 and patches.unpatched(entries, "new") is None
    first.__exit__(None, None, None)
    assert entries == {"kept": 2}
    second.__exit__(None, None, None)
    assert entries == {"kept": 0}
