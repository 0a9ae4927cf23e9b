"""A step in parts has the gradient of one row at a time, and runs each distinct prefix once with a graph."""

import functools

import pytest
import torch
from peft import LoraConfig, get_peft_model
from support.batches import relative_error
from support.devices import beside
from support.gpu_attention import gpu
from support.images import STACKING_MODELS, VISION_MODELS, image_batch, tiny_vision_model, true_image_loss, work_done
from support.models import LENGTH_DEPENDENT, tiny_model
from support.parts import deep_tree, flat_gradient, group, in_parts, parts_of, random_tree, tokens_run
from support.rollouts import distinct_prefixes, gradient, loss_of, one_at_a_time, prepared, rollout, true_loss
from torch.utils.checkpoint import CheckpointFunction

from tepo_kernels.integrations.transformers import (
    causal_lm_logprobs_at,
    causal_lm_microbatches,
    causal_lm_parts,
    causal_lm_tepo_loss,
)

from .test_pieces import checkpointed, watch_pieces
from .test_setups import SELECTIVE

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot", "error:The loop over the parts")
KINDS = ["llama", "gemma3_text", "gemma4_text", "gpt_oss", "lfm2", "qwen3_5_text", "kimi_linear", "nemotron_h", "bamba"]
BUDGET = 30


def calm_model(kind="llama", **settings):
    return tiny_model(kind, initializer_range=0.1, **settings)


def assert_exact(model, rows, max_tokens=BUDGET, prepare=lambda model: None, tolerance=2e-4, **options):
    batch = rollout(rows)
    expected = gradient(model, true_loss(model, batch))
    prepare(model)
    found, tokens = in_parts(model, batch, max_tokens, **options)
    assert relative_error(found, expected) < tolerance
    return tokens


def assert_each_prefix_ran_once(tokens, rows):
    """A prompt's last token predicts a trained one, so it runs in each part."""
    assert 0 <= sum(tokens[True]) - distinct_prefixes(rows) <= len(tokens[True])
    assert 0 < sum(tokens[False]) < distinct_prefixes(rows)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [None, 7], ids=["whole layers", "pieces"])
def test_a_deep_tree(kind, limit):
    model = calm_model(kind)
    pieces = watch_pieces(model, layer=-1)

    def prepare(model):
        if limit:
            prepared(checkpointed(model))
        pieces.clear()

    tokens = assert_exact(model, deep_tree(), prepare=prepare, loss_options={"max_layer_tokens": limit})
    assert_each_prefix_ran_once(tokens, deep_tree())
    assert max(tokens[True]) <= BUDGET
    if limit and kind != "gemma4_text":  # Its layers share keys, and so run whole.
        assert sum(count for count in pieces if count <= limit) >= 2 * sum(tokens[True])


@pytest.mark.parametrize("kind", ["llama", "gemma3_text", "qwen3_5_text"])
def test_random_trees_at_any_budget(kind):
    model = calm_model(kind)
    kept = 0
    for seed in range(6):
        rows = random_tree(seed)
        known = {"adv": rollout(rows).adv} if seed % 2 else {}
        kept += sum(assert_exact(model, rows, 1 + 7 * seed, **known)[False])
    assert kept > 100


def test_a_group_runs_its_prompt_once_without_a_graph_and_once_with_one():
    tokens = assert_exact(calm_model(), group(rows=16, prompt=64, response=4), max_tokens=67)
    assert tokens[False] == [63] and tokens[True] == [1 + 15 * 3, 64 + 3]


@pytest.mark.parametrize("rows", [group(), [row for seed in range(5) for row in group(1, seed=seed, start=[9])]])
def test_nothing_is_kept_if_the_step_fits_one_part_or_shares_next_to_nothing(rows):
    assert assert_exact(calm_model(), rows, max_tokens=60)[False] == []


def _another_librarys_checkpoint(function, *args):
    class Reentrant(CheckpointFunction):
        pass

    return Reentrant.apply(function, True, *args)


def _with_another_librarys_checkpoint(model):
    for layer in checkpointed(model).model.layers:
        layer._gradient_checkpointing_func = _another_librarys_checkpoint


@pytest.mark.parametrize(
    "prepare", [functools.partial(checkpointed, use_reentrant=True), SELECTIVE, _with_another_librarys_checkpoint]
)
def test_each_kind_of_checkpoint(prepare):
    assert_each_prefix_ran_once(assert_exact(calm_model("lfm2"), deep_tree(), prepare=prepare), deep_tree())


@pytest.mark.parametrize("modules", ["all-linear", ["q_proj"], ["v_proj"]])
def test_lora_leaves_some_keys_without_a_gradient(modules):
    model = get_peft_model(calm_model(), LoraConfig("CAUSAL_LM", target_modules=modules, init_lora_weights=False))
    assert_each_prefix_ran_once(assert_exact(model, deep_tree()), deep_tree())


def test_a_state_gets_its_gradient_if_only_its_decay_is_trained():
    model = calm_model("bamba").requires_grad_(False)
    model.model.layers[0].mamba.A_log.requires_grad_()
    assert_each_prefix_ran_once(assert_exact(model, deep_tree()), deep_tree())


@pytest.mark.parametrize("kind", LENGTH_DEPENDENT)
def test_rows_share_only_with_those_of_their_rotary_frequencies(kind):
    rows = group(6, 6, 2) + group(6, 6, 5)
    assert sum(assert_exact(calm_model(kind), rows, max_tokens=9)[False]) == 2 * 5


def test_rows_share_only_with_those_of_their_positions():
    model = calm_model("gpt2").eval()
    batch = rollout(group())
    positions = torch.arange(batch.ids.shape[1]) + 3 * (torch.arange(8) % 2)[:, None]
    expected = gradient(model, loss_of(model, batch, position_ids=positions, pack=False))
    found, tokens = in_parts(model, batch, 28, position_ids=positions)
    assert relative_error(found, expected) < 2e-4 and tokens[False] == [23, 23]


@pytest.mark.parametrize("machine", [torch.enable_grad, gpu], ids=["cpu", "flash"])
def test_64_parts_on_one_prefix_round_no_worse_than_one_pass(machine):
    """The gradients are read after each part, so that only the kept sums could lose precision."""
    model = calm_model().bfloat16().float()
    batch = rollout([(prompt, response, 1.0) for prompt, response, _ in group(rows=64, response=3)])
    expected = gradient(model, true_loss(model, batch))
    model.bfloat16()
    with machine():
        one_pass = gradient(model, loss_of(model, batch))
        parts = list(parts_of(model, batch, max_tokens=3))
        found = sum(gradient(model, part.tepo_loss(None, batch.adv)).float() for part in parts)
    assert len(parts) == 64 and relative_error(found, expected) < 1.2 * relative_error(one_pass, expected)


def test_a_loss_scale_in_fp16():
    model = calm_model()
    batch = rollout(deep_tree())
    expected = gradient(model, true_loss(model, batch))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.0)

    def step(scaler):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            for part in parts_of(model, batch, BUDGET):
                scaler.scale(1e-5 * part.tepo_loss(None, batch.adv)).backward()
        scaler.step(optimizer)
        scaler.update()
        return relative_error(1e5 * flat_gradient(model), expected), scaler.get_scale()

    assert step(torch.amp.GradScaler("cpu", init_scale=2.0**20))[0] < 0.01
    assert step(torch.amp.GradScaler("cpu", init_scale=1.0))[0] > 0.1
    assert step(torch.amp.GradScaler("cpu", init_scale=2.0**50))[1] == 2.0**49  # It sees the overflow.


@pytest.mark.parametrize("kind", ["qwen2", "gemma3_text", "gpt_oss", "lfm2", "qwen3_5_text"])
@pytest.mark.parametrize("limit", [None, 7], ids=["whole layers", "pieces"])
@pytest.mark.parametrize("rows", [deep_tree(), group(4, 40, 30)], ids=["a tree", "a row in each part"])
def test_on_a_gpu_in_bf16(gpu_device, kind, limit, rows):
    model = calm_model(kind, **{"num_experts_per_tok": 4} if kind == "gpt_oss" else {}).bfloat16().float()
    batch = rollout(rows)
    expected = gradient(model, true_loss(model, batch))
    checkpointed(model.to(gpu_device, torch.bfloat16))
    padded_error = relative_error(gradient(model, loss_of(model, batch, pack=False)), expected)

    found, tokens = in_parts(model, batch, BUDGET, {"max_layer_tokens": limit})
    assert relative_error(found, expected) < 2 * padded_error < 0.4
    assert_each_prefix_ran_once(tokens, rows)


IMAGE_ROWS = [
    *(([11, 12, "cat", 13, 14], [41 + row, 42, 43], 1.0 - row / 3) for row in range(3)),
    *(([11, 12, "dog", 13, 14], [41 + row, 42, 43], -0.5) for row in range(3)),  # These have the same ids.
    *(([21, 22, 23, 24, "map", "cat"], [51 + row, 52], 0.7) for row in range(3)),
    ([11, 12, "cat", 13, 14], [45, -17, "map", -18, 50, 51], 0.8),
]


@pytest.mark.parametrize("kind", [*VISION_MODELS, *STACKING_MODELS])
def test_images_in_a_prefix(device, kind):
    model = tiny_vision_model(kind)
    batch = image_batch(model, IMAGE_ROWS)
    expected = gradient(model, true_image_loss(model, batch))
    model.to(device).zero_grad()
    inputs = beside(model, batch.model_inputs)
    parts = parts_of(model, batch.rollout, 4, model_inputs=inputs)
    with work_done(model) as work:
        for part in parts:
            part.tepo_loss(None, batch.rollout.adv, num_tokens=1).backward()
    assert relative_error(flat_gradient(model), expected) < 2e-4
    assert sum(work["tokens"]) < 0.8 * batch.rollout.attended.sum() and len(work["pixels"]) < len(IMAGE_ROWS)


def test_a_window_holds_in_a_part_that_is_shorter_than_it():
    """Gemma-3 builds its window into a mask function that also reads the token types of the input."""
    model = tiny_vision_model("gemma3")
    rows = [([11, 12, 13, "cat", 14], [41 + row, 42], 1.0 - row) for row in range(4)]
    batch = image_batch(model, rows)
    expected = gradient(model, true_image_loss(model, batch))
    found, tokens = in_parts(model, batch.rollout, 2, {"num_tokens": 1}, model_inputs=batch.model_inputs)
    assert relative_error(found, expected) < 2e-4 and tokens[True][0] < model.config.text_config.sliding_window


@pytest.mark.parametrize("kind", ["gemma3_text", "qwen3_5_text"])
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_without_a_graph_each_prefix_runs_once(kind, context):
    model = calm_model(kind)
    for rows in (random_tree(0), random_tree(1), deep_tree()):
        batch = rollout(rows)
        found = torch.zeros(2, *batch.mask.shape)
        with context():
            parts = parts_of(model, batch, 20)
            with tokens_run(model) as tokens:
                for part in parts:
                    found[:, part.rows] = torch.stack(part.logprobs(return_entropy=True))
        torch.testing.assert_close(found, one_at_a_time(model, batch), rtol=1e-4, atol=1e-4)
    assert 0 <= sum(tokens[False]) - distinct_prefixes(rows) <= len(tokens[False])


def test_each_method_takes_the_parts_own_rows_or_all_rows():
    model = calm_model()
    ids, attended, mask, adv = batch = rollout([*group(6), (group()[0][0], [80, 81], 0.0)])
    chosen = torch.randint(97, (*mask.shape, 3))
    old_logp = one_at_a_time(model, batch)[0].detach() + 0.05 * torch.randn(mask.shape)
    loss, stats = causal_lm_tepo_loss(model, ids, old_logp, adv, mask, attention_mask=attended, return_stats=True)
    loss = loss + causal_lm_logprobs_at(model, ids, chosen, mask, attention_mask=attended, temperature=2).sum() / 50
    expected = gradient(model, loss)

    model.zero_grad()
    total = 0
    parts = list(parts_of(model, batch, 12))
    for part in parts:
        own, own_stats = part.tepo_loss(old_logp[part.rows], adv, return_stats=True)
        own = own + part.logprobs_at(chosen, temperature=2).sum() / 50
        own.backward()
        total += own.detach()
        torch.testing.assert_close(own_stats.logp, stats.logp[part.rows])
    torch.testing.assert_close(total, loss.detach())
    assert relative_error(flat_gradient(model), expected) < 2e-4
    assert [part.is_last for part in parts] == [False] * (len(parts) - 1) + [True] and len(parts) > 2


def test_gradients_that_are_returned_add_up_too():
    model = calm_model("lfm2")
    batch = rollout(deep_tree())
    weights = list(model.parameters())
    grads = [torch.autograd.grad(part.tepo_loss(None, batch.adv), weights) for part in parts_of(model, batch, BUDGET)]
    found = sum(torch.cat([grad.flatten() for grad in each]) for each in grads)
    assert relative_error(found, gradient(model, true_loss(model, batch))) < 2e-4


def test_under_dropout_each_part_runs_its_own_prefix_and_keeps_the_budget():
    model = calm_model(attention_dropout=0.1).train()
    _, tokens = in_parts(model, rollout(group()), 33)
    assert tokens == {True: [32] * 4, False: []}


def test_so_it_does_in_the_shared_mode_and_without_packing():
    assert assert_exact(calm_model("gemma2"), group())[False] == []
    assert assert_exact(calm_model(), group(), loss_options={"pack": False})[False] == []


def test_a_model_that_counts_from_the_start_of_its_input_keeps_nothing():
    model = calm_model()
    model.model.rotary_emb.register_forward_pre_hook(
        lambda _, args, named: (args[:1], {"position_ids": named["position_ids"] - named["position_ids"].min()}),
        with_kwargs=True,
    )
    assert assert_exact(model, group())[False] == []
    assert prepared(model).mode.name == "FLAT"


@pytest.mark.parametrize("kind", ["llama", "gemma2"])
def test_rows_that_must_stay_together_do(kind):
    model = calm_model(kind)
    rows = [(prompt, response, adv * (row != 2)) for row, (prompt, response, adv) in enumerate(deep_tree())]
    ids, attended, mask, adv = rollout(rows)
    pairs = torch.arange(len(rows)) // 2
    options = {"attention_mask": attended, "adv": adv, "keep_together": pairs, "max_tokens": BUDGET}
    parts = [part.rows for part in causal_lm_parts(model, ids, mask, **options)]
    for cut in (parts, causal_lm_microbatches(model, ids, mask, **options)):
        assert sorted(torch.cat(cut).tolist()) == list(range(len(rows))) and len(cut) > 3
        assert sum(len(pairs[own].unique()) for own in cut) == len(pairs.unique())
    assert_exact(model, rows, keep_together=pairs)


@pytest.mark.parametrize(
    ("numbers", "message"), [([0, 0], r"keep_together is \[2\], but must be \[8\]"), ([0.5] * 8, "must hold integers")]
)
def test_bad_numbers_for_keeping_together_are_refused(numbers, message):
    with pytest.raises((ValueError, TypeError), match=message):
        parts_of(calm_model(), rollout(group()), BUDGET, keep_together=numbers)
