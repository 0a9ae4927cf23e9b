"""The flat row against one unpadded sequence at a time, and the tokens that it runs."""

import pytest
import torch
from peft import LoraConfig, PromptTuningConfig, get_peft_model
from support.batches import relative_error
from support.models import tiny_model
from support.rollouts import (
    DEAD_TOKENS,
    LIVE_TOKENS,
    ROWS,
    TREE,
    assert_as_one_at_a_time,
    distinct_prefixes,
    fused_head,
    gradient,
    loss_of,
    one_at_a_time,
    prepared,
    rollout,
    true_loss,
    trunk_passes,
    watch_tokens,
)
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import apply_activation_checkpointing
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.integrations.neftune import activate_neftune

from tepo_kernels import trunk
from tepo_kernels.integrations.transformers import causal_lm_logprobs

pytestmark = pytest.mark.filterwarnings("error:The head cannot", "error:The trunk cannot")


def assert_packed(model, tolerance=5e-5):
    assert_as_one_at_a_time(model, tolerance)
    with trunk_passes(model) as passes:
        loss_of(model)
    assert passes == [(LIVE_TOKENS, True)]


@pytest.mark.parametrize("kind", ["qwen2", "qwen3", "qwen3_moe", "llama", "gemma3_text", "gpt2"])
def test_these_models_are_packed(kind, device):
    assert_packed(tiny_model(kind).to(device))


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


def test_a_batch_with_no_advantage_gives_every_parameter_zeros(device):
    model = tiny_model().to(device)
    loss = loss_of(model, rollout([row for row in ROWS if not row[2]]))
    loss.backward()
    assert loss == 0 and not any(parameter.grad.any() for parameter in model.parameters())


@pytest.mark.parametrize("how", ["transformers", "reentrant", "wrapper"])
@pytest.mark.parametrize("attention", ["sdpa", "eager"])
def test_checkpointing_finds_the_plan_again_beside_a_pass_that_was_not_packed(how, attention, device):
    model = tiny_model("gemma3_text", attn_implementation=attention).to(device).train()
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


@pytest.mark.parametrize("kind", ["qwen2", "gpt2", "gemma3_text", "mixtral"])
def test_system_prompts_turns_openings_and_repeats_run_once(kind, device):
    model = tiny_model(kind).to(device)
    assert_as_one_at_a_time(model, batch=rollout(TREE))
    with trunk_passes(model) as passes:
        loss_of(model, rollout(TREE))
    assert passes == [(distinct_prefixes(TREE), True)] == [(3 + 8 + 7, True)]


@pytest.mark.parametrize(("kind", "shares"), [("qwen2", True), ("opt", True), ("gpt2", False)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_left_padding_spoils_sharing_only_where_the_model_counts_it(kind, shares, dtype):
    """As under TRL, which passes no positions. In bf16, GPT-2's small shift lies within the noise."""
    model, batch = tiny_model(kind).to(dtype), rollout(TREE)
    if kind == "gpt2":
        model.transformer.wpe.weight.data *= 0.1
    scorer = trunk.Scorer(prepared(model), trunk.Batch(batch.ids, batch.mask, batch.attended, own_positions=True))
    trunk.tepo_loss(scorer, trunk.HeadOptions(), trunk.TepoInputs(None, batch.adv))
    assert scorer.tokens_run == distinct_prefixes(TREE) + 3 * (not shares)


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.parametrize("fresh", [False, True])
def test_an_activated_lora_gets_its_rows_whole(checkpointing, fresh):
    config = LoraConfig(
        "CAUSAL_LM", target_modules=["v_proj"], alora_invocation_tokens=[21, 22], init_lora_weights=fresh
    )
    model, batch = get_peft_model(tiny_model(), config), rollout([*TREE, ([5, 21, 22], [7, 21, 22], 1.0)])
    expected = gradient(model, true_loss(model, batch))
    if checkpointing:
        model.train().gradient_checkpointing_enable({"use_reentrant": False})
    with pytest.warns(UserWarning, match="activated LoRA"):
        loss, _ = loss_of(model, batch, return_stats=True)
    assert relative_error(gradient(model, loss), expected) < 5e-5


def test_a_token_that_no_made_up_row_holds_is_found_in_the_first_batch():
    def after_a_trigger(_, args, output):
        return output * (1 + (args[0] == 73).cumsum(1))[..., None]

    model, batch = tiny_model(), rollout([*TREE[:2], ([73, 9], [8, 7, 6], 1.0)])
    model.model.embed_tokens.register_forward_hook(after_a_trigger)
    assert trunk.prepare(model, batch.ids.device).mode is trunk.Mode.FLAT
    with pytest.warns(UserWarning, match="on the first batch"):
        found = gradient(model, loss_of(model, batch))
    assert relative_error(found, gradient(model, true_loss(model, batch))) < 5e-5


def test_a_model_is_tried_again_once_its_modules_change():
    class Centred(torch.nn.Module):
        def forward(self, states):
            return states - states.mean((0, 1))

    loss_of(model := tiny_model())
    model.model.norm = torch.nn.Sequential(model.model.norm, Centred())
    with pytest.warns(UserWarning, match="its rows affect each other"):
        assert loss_of(model, return_stats=True)[1].logp.equal(loss_of(model, return_stats=True, pack=False)[1].logp)


@pytest.mark.parametrize("kind", ["qwen2", "jamba"])
def test_neftune_adds_the_noise_of_the_padded_batch(kind):
    activate_neftune(model := tiny_model(kind).train(), 5.0)
    noise, embedding = [], model.get_input_embeddings()
    embedding.register_forward_hook(lambda _, ids, out: noise.append(float((out - embedding.weight[ids]).abs().max())))
    with torch.no_grad():
        loss_of(model)
    assert noise[-1] == pytest.approx(5 / (15 * 32) ** 0.5, rel=0.02) and embedding.neftune_noise_alpha == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("attention", "dtype", "autocast"),
    [("eager", torch.bfloat16, False), ("sdpa", torch.float16, False), ("sdpa", torch.bfloat16, True)],
)
def test_real_weights_in_16_bits_are_packed_and_round_no_worse(attention, dtype, autocast):
    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32, attn_implementation=attention)
    model.requires_grad_(False).model.layers[-2:].requires_grad_()  # a CPU is slow in 16 bits
    encode = AutoTokenizer.from_pretrained(name).encode
    texts = [
        ("Two and two make", " four, as we know.", 1.0),
        ("Two and two make", " five.", -1.0),
        ("Two cats", " sat on a mat.", 0.5),
    ]
    rows = [(encode(prompt), encode(response), adv) for prompt, response, adv in texts]
    expected, errors = gradient(model, loss_of(model, rollout(rows), pack=False)), []
    model, tokens = model if autocast else model.to(dtype), watch_tokens(model)
    for pack in (False, True):
        with torch.autocast("cpu", dtype, enabled=autocast), fused_head() as fused:
            loss = loss_of(model, rollout(rows), pack=pack)
        errors.append(relative_error(gradient(model, loss), expected))
    assert (tokens[-1], fused.call_count) == (distinct_prefixes(rows), 1) and errors[1] < 2 * errors[0] < 0.4
