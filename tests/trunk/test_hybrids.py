"""Models with convolutions, states and sinks run on the flat row, and give the gradient of one row at a time."""

import contextlib
import copy
import os
import sys

import pytest
import torch
from peft import LoraConfig, get_peft_model
from support import forked
from support.batches import relative_error
from support.gpu_attention import gpu
from support.gpu_mixers import gpu_mixers, recurrent_calls
from support.models import tiny_model
from support.rollouts import (
    ROWS,
    TREE,
    distinct_prefixes,
    gradient,
    loss_of,
    prepared,
    rollout,
    true_loss,
    trunk_passes,
)
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import apply_activation_checkpointing

from tepo_kernels import trunk

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot")
RECURRENT = ["qwen3_5_text", "qwen3_next", "kimi_linear", "nemotron_h", "bamba", "falcon_h1"]
KINDS = [*RECURRENT, "lfm2", "gpt_oss"]
ONE_OF_EACH = ["qwen3_5_text", "nemotron_h", "lfm2", "gpt_oss"]

# A row leaves the first one at each of its tokens, and there are two more roots. The convolutions are 3 or 4 wide.
CLOSE_FORKS = [([5], [*range(6, 6 + kept), 20 + kept, 40, 41], kept - 2.5) for kept in range(6)]
CLOSE_FORKS += [([6], [7], 1.0), ([7, 8], [9, 10], -1.0)]


def assert_flat_and_exact(model, rows, expected=None, bound=5e-5):
    batch = rollout(rows)
    expected = gradient(model, true_loss(model, batch)) if expected is None else expected
    loss_of(model, batch)
    with trunk_passes(model) as passes:
        found = gradient(model, loss_of(model, batch))
    assert passes == [(distinct_prefixes(rows), True)]
    assert relative_error(found, expected) < bound


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [ROWS, TREE, CLOSE_FORKS], ids=["groups", "turns", "close forks"])
def test_the_residual_stream_holds_the_distinct_prefixes(kind, rows, device):
    assert_flat_and_exact(tiny_model(kind).to(device), rows)


def deep_tree(turns):
    """At each turn of an episode, one other response was sampled too."""
    rows = []
    history = [5, 6]
    for turn in range(turns):
        rows.append((history, [7, 60 + turn % 9], -1.0))
        history = [*history, 8, 10 + turn % 40]
    return [*rows, (history, [9, 9], 2.0)]


@pytest.mark.parametrize("kind", ONE_OF_EACH)
def test_a_tree_fifty_turns_deep(kind):
    assert_flat_and_exact(tiny_model(kind, initializer_range=0.1), deep_tree(50))


@pytest.mark.parametrize("kind", RECURRENT)
@pytest.mark.parametrize(
    ("rows", "depth"),
    [([([5, 6, 7], [10 + n] * (2 + n % 4), 1.0) for n in range(40)], 2), (deep_tree(5), 6), ([TREE[0], TREE[2]], 1)],
    ids=["40 responses", "5 forks", "no fork"],
)
def test_a_recurrent_kernel_runs_once_for_each_depth(kind, rows, depth):
    model = tiny_model(kind)
    loss_of(model)
    with recurrent_calls(model) as calls:
        loss_of(model, rollout(rows))
    assert len(calls) == depth * (2 if kind == "falcon_h1" else 1)  # Both of its layers have a mixer.


def test_one_long_response_does_not_pad_all_the_short_ones_to_its_length():
    model = tiny_model("nemotron_h", initializer_range=0.1)
    rows = [([5, 6], [10 + n, 9, 9], n - 20.5) for n in range(40)] + [([5, 6], [7] * 100, 1.0)]
    assert_flat_and_exact(model, rows)
    with recurrent_calls(model) as calls:
        loss_of(model, rollout(rows))
    assert len(calls) == 3 and sum(rows * width for rows, width in calls) < 5 * distinct_prefixes(rows)


def test_padding_moves_no_state_although_the_time_step_has_a_lower_limit():
    assert_flat_and_exact(tiny_model("bamba", time_step_limit=(0.5, 2.0)), CLOSE_FORKS)


@pytest.mark.parametrize("kind", ONE_OF_EACH)
@pytest.mark.parametrize("how", ["transformers", "reentrant", "a wrapper inside a reentrant layer"])
def test_checkpointing_tells_trees_of_one_size_apart_and_from_a_plain_row(kind, how):
    model = tiny_model(kind)
    first, second = (
        [([9] * shared + [20 + n] * (5 - shared), [30 + n] * length, 1.0 + n) for n in range(3)]
        for shared, length in ((2, 2), (5, 5))
    )
    tokens = distinct_prefixes(first)
    second[0] = ([9] * 5, [30, 30], 1.0)
    assert distinct_prefixes(second) == tokens

    def plain():
        return model(torch.arange(3, 3 + tokens)[None], use_cache=False).logits.square().mean()

    expected = gradient(model, true_loss(model, rollout(first)) + plain() + true_loss(model, rollout(second)))
    model.train().gradient_checkpointing_enable({"use_reentrant": how != "transformers"})
    if "wrapper" in how:
        mixers = ("GatedDeltaNet", "Mamba2Mixer", "ShortConv", "OssAttention")
        apply_activation_checkpointing(model, check_fn=lambda module: type(module).__name__.endswith(mixers))
    loss_of(model)
    with trunk_passes(model) as passes:
        total = loss_of(model, rollout(first)) + plain() + loss_of(model, rollout(second))
    assert relative_error(gradient(model, total), expected) < 5e-5
    assert passes == [(tokens, True)] * 3


@pytest.mark.parametrize("kind", ["qwen3_5_text", "lfm2", "gpt_oss"])
def test_lora(kind):
    config = LoraConfig("CAUSAL_LM", target_modules="all-linear", init_lora_weights=False)
    assert_flat_and_exact(get_peft_model(tiny_model(kind), config), TREE)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("on_a_gpu", [False, True])
def test_bf16_rounds_no_worse_than_padded_rows(kind, on_a_gpu):
    all_experts = {"num_experts_per_tok": 4} if kind == "gpt_oss" else {}  # Rounding then changes no routes.
    model = tiny_model(kind, initializer_range=0.05, **all_experts)
    expected = gradient(model, true_loss(model, rollout(TREE)))
    model.bfloat16()
    padded_error = relative_error(gradient(model, loss_of(model, rollout(TREE), pack=False)), expected)
    with contextlib.ExitStack() as stand_ins:
        if on_a_gpu:
            stand_ins.enter_context(gpu())
        if on_a_gpu and kind != "gpt_oss":
            stand_ins.enter_context(gpu_mixers(model))
        assert_flat_and_exact(model, TREE, expected, bound=min(2 * padded_error, 0.1))


@pytest.mark.parametrize("kind", [*RECURRENT, "lfm2"])
def test_the_calls_are_what_a_gpus_kernels_take(kind):
    """In training mode, Mamba-2's layers ask for their fused kernel first."""
    model = tiny_model(kind)
    expected = gradient(model, true_loss(model, rollout(CLOSE_FORKS)))
    with gpu_mixers(model.train()):
        assert_flat_and_exact(model, CLOSE_FORKS, expected)


def test_flash_linear_attention_gets_no_padding():
    model = tiny_model("qwen3_5_text")
    with gpu_mixers(model):
        loss_of(model)
        with recurrent_calls(model) as calls:
            loss_of(model, rollout(TREE))
    assert {rows for rows, _ in calls} == {1} and sum(width for _, width in calls) == distinct_prefixes(TREE)


def test_channels_that_the_convolutions_kernel_cannot_take_side_by_side():
    model = tiny_model("lfm2", hidden_size=36, num_attention_heads=2)
    expected = gradient(model, true_loss(model, rollout(TREE)))
    loss_of(model)
    with gpu_mixers(model):
        assert_flat_and_exact(model, TREE, expected)


def in_flash_linear_attention(kind):
    """The library lies in a folder of its own, since transformers would import it in every other test."""
    model = tiny_model(kind, initializer_range=0.1, **dict.fromkeys(FLA_SIZES[kind], 16))
    rows = [TREE[0], TREE[1], TREE[3]]
    expected = gradient(model, true_loss(model, rollout(rows)))
    loss_of(model)

    sys.path.insert(0, os.environ["TEPO_TEST_FLA"])
    from support.interpreted_fla import kernels

    with gpu_mixers(model, **kernels()), recurrent_calls(model) as calls:
        error = relative_error(gradient(model, loss_of(model, rollout(rows))), expected)
    return error, calls


FLA_SIZES = {"qwen3_5_text": ["linear_key_head_dim", "linear_value_head_dim"], "kimi_linear": ["linear_head_dim"]}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FLA_SIZES)
def test_flash_linear_attentions_own_kernels_in_tritons_interpreter(kind):
    if "TEPO_TEST_FLA" not in os.environ or torch.cuda.is_available():
        pytest.skip("make test-slow installs flash-linear-attention for this test, which is for machines with no GPU.")
    [(error, calls)] = forked.call(in_flash_linear_attention, kind)
    assert error < 1e-4 and calls == [(1, 3), (1, 6), (1, 3)]


def test_a_mixer_that_goes_past_the_wrappers_is_named_and_stays_in_the_shared_mode():
    """A kernel from the hub may replace a whole layer, and then calls none of the model's functions."""
    model = tiny_model("lfm2")
    mixer = model.model.layers[0].conv

    def own_kernel(hidden_states, **_):
        before, after, states = mixer.in_proj(hidden_states).mT.chunk(3, 1)
        return mixer.out_proj((after * mixer.conv(before * states)[..., : states.shape[2]]).mT)

    mixer.forward = own_kernel
    assert relative_error(gradient(model, loss_of(model)), gradient(model, true_loss(model, rollout()))) < 5e-5
    assert prepared(model).mode is trunk.Mode.SHARED and "its Conv1d mixes tokens" in prepared(model).reason


def test_the_models_functions_are_left_as_found_and_serve_its_twin_meanwhile():
    model = tiny_model("qwen3_5_text")
    twin = copy.deepcopy(model)
    source = vars(sys.modules[type(model).__module__])
    before = dict(source)
    ids = rollout().ids
    expected = twin(ids).logits

    loss = loss_of(model)
    during_backward = []
    model.model.embed_tokens.weight.register_hook(lambda _: during_backward.append(twin(ids).logits))
    loss.backward()
    assert during_backward[0].equal(expected) and source == before
