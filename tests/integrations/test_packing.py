"""The packed trunk against one unpadded sequence at a time, and the tokens that it runs."""

from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from support.batches import relative_error
from support.models import tiny_model
from support.rollouts import (
    DEAD_TOKENS,
    LIVE_TOKENS,
    ROWS,
    assert_as_one_at_a_time,
    gradient,
    one_at_a_time,
    rollout,
    trunk_passes,
)
from torch._dynamo.testing import CompileCounter
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import apply_activation_checkpointing

from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_tepo_loss

pytestmark = pytest.mark.filterwarnings("error:The head cannot", "error:The trunk cannot")


def loss_of(model, batch=None, **options):
    ids, attended, mask, adv = batch or rollout()
    return causal_lm_tepo_loss(model, ids, None, adv, mask, attention_mask=attended, **options)


def assert_packed(model, tolerance=5e-5):
    assert_as_one_at_a_time(model, tolerance)
    with trunk_passes(model) as passes:
        loss_of(model)
    assert passes == [(LIVE_TOKENS, True)]


@pytest.mark.parametrize("kind", ["qwen2", "qwen3", "qwen3_moe", "llama", "gemma3_text", "gpt2"])
def test_these_models_are_packed(kind):
    assert_packed(tiny_model(kind))


def test_stats_and_log_probs_cover_the_rows_that_the_loss_drops():
    loss_of(model := tiny_model())
    batch = rollout()
    with trunk_passes(model) as passes:
        loss_of(model, return_stats=True)
        logp = causal_lm_logprobs(model, batch.ids, batch.mask, attention_mask=batch.attended)
        loss_of(model, pack=False)
    assert passes == [(DEAD_TOKENS, False), (LIVE_TOKENS, True), (LIVE_TOKENS + DEAD_TOKENS, True), (7 * 15, True)]
    expected = one_at_a_time(model, batch)[0]
    assert relative_error(gradient(model, logp.square().sum()), gradient(model, expected.square().sum())) < 5e-5
    assert_as_one_at_a_time(model, pack=False)


def test_a_batch_with_no_advantage_gives_every_parameter_zeros():
    loss = loss_of(model := tiny_model(), rollout([row for row in ROWS if not row[2]]))
    loss.backward()
    assert loss == 0 and not any(parameter.grad.any() for parameter in model.parameters())


def test_lora_is_packed():
    config = LoraConfig("CAUSAL_LM", target_modules="all-linear", init_lora_weights=False)
    assert_packed(get_peft_model(tiny_model(), config))


@pytest.mark.parametrize("how", ["transformers", "reentrant", "wrapper"])
@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_checkpointing_finds_the_plan_again_beside_a_pass_that_was_not_packed(how, attention):
    model = tiny_model("gemma3_text", attn_implementation=attention).train()
    expected = gradient(model, loss_of(model, pack=False))
    if how == "wrapper":
        apply_activation_checkpointing(model, check_fn=lambda module: "DecoderLayer" in type(module).__name__)
    else:
        model.gradient_checkpointing_enable({"use_reentrant": how == "reentrant"})
    total = loss_of(model, pack=False) + loss_of(model) + loss_of(model, rollout(ROWS[::-1]))
    assert relative_error(gradient(model, total), 3 * expected) < 5e-5
    assert model.config._attn_implementation == attention


@pytest.mark.parametrize("autocast", [True, False])
def test_bf16_is_packed_and_rounds_no_worse(autocast):
    """The passes without a graph come first, and autocast would keep their casts of the weights."""
    expected = gradient(model := tiny_model(), loss_of(model, pack=False))
    model, errors = model if autocast else model.bfloat16(), []
    for pack in (True, False):
        with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
            loss = loss_of(model, return_stats=True, pack=pack)[0]
        errors.append(relative_error(gradient(model, loss), expected))
    assert errors[0] < 1.5 * errors[1] < 0.15


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("lfm2", "mixes tokens outside attention"),
        ("bloom", "attention interface"),
        ("jamba", "JambaForCausalLM"),
        ("gpt_oss", "sinks"),
        ("gemma2", "softcap"),
    ],
)
def test_other_models_lose_dead_rows_and_shared_padding_and_warn_once(kind, reason):
    with pytest.warns(UserWarning, match=f"trunk cannot be packed.*{reason}") as caught:
        assert_as_one_at_a_time(model := tiny_model(kind))
    with trunk_passes(model) as passes:
        loss_of(model)
    assert passes == [(5 * 11, True)] and sum("trunk" in str(warning.message) for warning in caught) == 1


def test_a_leak_is_found_in_bf16_even_while_its_weights_are_zero():
    model = tiny_model("lfm2").bfloat16()
    torch.nn.init.zeros_(model.model.layers[0].conv.out_proj.weight)
    with pytest.warns(UserWarning, match="mixes tokens"):
        loss_of(model)


@pytest.mark.filterwarnings("ignore:Position ids")
def test_prompt_tuning_falls_back():
    model = get_peft_model(tiny_model(), PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3))
    batch = rollout([row for row in ROWS if len(row[0]) == 7])
    with pytest.warns(UserWarning, match="trunk cannot be packed"):
        found = gradient(model, loss_of(model, batch))
    logp = model(batch.ids, batch.attended).logits[:, 3:-1].log_softmax(-1).gather(2, batch.ids[:, 1:, None])[..., 0]
    expected = -(logp * batch.mask[:, 1:] * batch.adv[:, None]).sum() / batch.mask.sum()
    assert relative_error(found, gradient(model, expected)) < 5e-5


@pytest.mark.parametrize(
    "positions", [torch.arange(15)[None] + 3, torch.arange(15)[None] % 8], ids=["offset", "restart"]
)
def test_given_positions_are_kept(positions):
    model = tiny_model("gpt2")
    found, expected = (gradient(model, loss_of(model, position_ids=positions, pack=pack)) for pack in (True, False))
    assert relative_error(found, expected) < 5e-5


@pytest.mark.parametrize("fails_in", ["forward", "backward", "neither"])
def test_the_model_and_the_random_state_are_left_as_found(fails_in):
    def state():
        modules = [(m.training, set(vars(m)), len(m._forward_hooks)) for m in model.modules()]
        return modules, model.config._attn_implementation, torch.get_rng_state().tolist()

    def fail(*_):
        if torch.is_grad_enabled() == (fails_in == "forward") and fails_in != "neither":
            raise ZeroDivisionError

    model = tiny_model().train()
    layer = model.model.layers[0]
    (layer.register_forward_hook if fails_in == "forward" else layer.mlp.up_proj.weight.register_hook)(fail)
    before = state()
    try:
        loss_of(model).backward()
    except ZeroDivisionError:
        fails_in = "neither"
    assert state() == before and fails_in == "neither"


def test_many_short_responses_share_a_handful_of_attention_calls():
    loss_of(model := tiny_model(num_hidden_layers=1))
    ids = torch.randint(3, 97, (256, 48))
    ids[:, :16] = ids[::8, :16].repeat_interleave(8, 0)
    mask = (torch.arange(48) >= 16) & (torch.arange(48) < torch.randint(17, 49, (256, 1)))
    with mock.patch.object(F, "scaled_dot_product_attention", wraps=F.scaled_dot_product_attention) as attention:
        causal_lm_tepo_loss(model, ids, None, torch.ones(256), mask)
    assert 1 <= attention.call_count <= 3 and all(call.args[1].shape[2] < 48 for call in attention.call_args_list)


def test_a_compiled_model_does_not_recompile_for_each_batch():
    torch.compiler.reset()
    model, counter, frames = tiny_model(num_hidden_layers=1), CompileCounter(), []
    compiled = torch.compile(model, backend=counter)
    for rows in (ROWS, ROWS[:5], ROWS[1:], ROWS[3:], ROWS[:4]):
        found, expected = (gradient(model, loss_of(m, rollout(rows))) for m in (compiled, model))
        assert relative_error(found, expected) < 5e-5
        frames.append(counter.frame_count)
    assert 0 < frames[1] == frames[-1]


def test_layers_compiled_as_whole_graphs_fall_back():
    torch.compiler.reset()
    expected = gradient(model := tiny_model(num_hidden_layers=1), loss_of(model, pack=False))
    model.model.layers[0].compile(fullgraph=True, backend="eager")
    with pytest.warns(UserWarning, match="fullgraph"):
        assert relative_error(gradient(model, loss_of(model)), expected) < 5e-5
