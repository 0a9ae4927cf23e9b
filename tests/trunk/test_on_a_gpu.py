"""Models run packed on a GPU, through the flash kernel in bf16, and give the gradient of one row at a time."""

import copy
import functools
import math
from unittest import mock

import pytest
import torch
import transformers
from peft import LoraConfig, get_peft_model
from support.batches import relative_error
from support.devices import beside
from support.images import VISION_MODELS, image_batch, image_loss, tiny_vision_model, true_image_loss
from support.models import tiny_model
from support.rollouts import TREE, distinct_prefixes, gradient, loss_of, prepared, rollout, true_loss, watch_tokens
from torch.utils.checkpoint import create_selective_checkpoint_contexts

from tepo_kernels import trunk
from tepo_kernels._compat import torch_internals
from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_microbatches
from tepo_kernels.trunk import arrange
from tepo_kernels.trunk.passes.flat import own_attention, prefixes
from tepo_kernels.trunk.pieces.cutting import default_max_layer_tokens
from tepo_kernels.trunk.trials.rounding import RoundingNoise

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot")
DENSE = ["qwen2", "qwen3", "gemma3_text", "gpt_oss"]
HYBRIDS = ["lfm2", "qwen3_5_text", "nemotron_h"]


def flash_calls():
    return mock.patch.object(torch_internals, "flash_forward", wraps=torch_internals.flash_forward)


def calm_model(kind, **settings):
    """With all its experts chosen for every token, rounding cannot change a router's choice."""
    experts = {"num_experts_per_tok": 4} if kind == "gpt_oss" else {}
    return tiny_model(kind, initializer_range=0.1, **experts, **settings)


def assert_rounds_no_worse_than_padded_rows(model, expected, loss, **options):
    """Returns the calls that the packed pass made to the flash kernel."""
    padded_error = relative_error(gradient(model, loss(pack=False)), expected)
    loss()  # The trials run here.
    with flash_calls() as flash:
        packed_error = relative_error(gradient(model, loss(**options)), expected)
    assert packed_error < 2 * padded_error < 0.4
    assert prepared(model).mode is trunk.Mode.FLAT
    return flash.call_args_list


@pytest.mark.parametrize("kind", DENSE + HYBRIDS)
@pytest.mark.parametrize("limit", [None, 5], ids=["whole", "in pieces"])
def test_a_model_in_bf16(gpu_device, kind, limit):
    model = calm_model(kind).bfloat16().float()
    batch = rollout(TREE)
    expected = gradient(model, true_loss(model, batch))
    model.to(gpu_device, torch.bfloat16).train().gradient_checkpointing_enable({"use_reentrant": False})

    loss = functools.partial(loss_of, model, batch)
    calls = assert_rounds_no_worse_than_padded_rows(model, expected, loss, max_layer_tokens=limit)
    longest_piece = max(len(call.args[0]) for call in calls)
    assert longest_piece == (limit or distinct_prefixes(TREE))


@pytest.mark.parametrize("kind", VISION_MODELS)
def test_a_model_with_images_in_bf16(gpu_device, kind):
    model = tiny_vision_model(kind).bfloat16().float()
    batch = image_batch(model)
    expected = gradient(model, true_image_loss(model, batch))
    model.to(gpu_device, torch.bfloat16)

    assert assert_rounds_no_worse_than_padded_rows(model, expected, functools.partial(image_loss, model, batch))
    assert prepared(model).image_mode is trunk.Mode.FLAT


def test_lora_under_autocast(gpu_device):
    config = LoraConfig("CAUSAL_LM", target_modules="all-linear", init_lora_weights=False)
    model = get_peft_model(calm_model("qwen2"), config)
    expected = gradient(model, true_loss(model, rollout()))
    model.to(gpu_device)

    def loss(**options):
        with torch.autocast(gpu_device, torch.bfloat16):
            return loss_of(model, **options)

    padded_error = relative_error(gradient(model, loss(pack=False)), expected)
    with flash_calls() as flash:
        assert relative_error(gradient(model, loss()), expected) < 2 * padded_error < 0.2
    assert flash.called


def keeping_the_flash_kernels_results():
    return create_selective_checkpoint_contexts([torch.ops.aten._flash_attention_forward.default])


@pytest.mark.parametrize("kind", ["qwen2", "gpt_oss"])
@pytest.mark.parametrize("limit", [None, 7], ids=["whole", "in pieces"])
@pytest.mark.parametrize("selective", [{}, {"context_fn": keeping_the_flash_kernels_results}], ids=["all", "selective"])
def test_prefixes_that_are_not_gathered_under_checkpointing(gpu_device, monkeypatch, kind, limit, selective):
    monkeypatch.setattr(prefixes, "_is_worth_a_call", lambda *_: True)
    model = calm_model(kind).bfloat16().float()
    batch = rollout(TREE)
    expected = gradient(model, true_loss(model, batch))
    model.to(gpu_device, torch.bfloat16).train().gradient_checkpointing_enable({"use_reentrant": False} | selective)

    loss = functools.partial(loss_of, model, batch)
    calls = assert_rounds_no_worse_than_padded_rows(model, expected, loss, max_layer_tokens=limit)
    assert any(call.args[3].keys_after < 0 for call in calls)


@pytest.mark.parametrize(
    ("lengths", "attention", "keeps_its_own"),
    [([8], "sdpa", True), ([8, 8, 8], "sdpa", True), ([8, 5], "sdpa", False), ([8], "eager", False)],
)
def test_rows_with_nothing_to_share_or_to_drop_keep_the_models_attention(gpu_device, lengths, attention, keeps_its_own):
    model = calm_model("qwen2", attn_implementation=attention).bfloat16().float()
    batch = rollout([([11 + row] * 3, list(range(30, 30 + length)), 1.0 + row) for row, length in enumerate(lengths)])
    expected = gradient(model, true_loss(model, batch))
    model.to(gpu_device, torch.bfloat16).train().gradient_checkpointing_enable({"use_reentrant": False})

    calls = assert_rounds_no_worse_than_padded_rows(model, expected, functools.partial(loss_of, model, batch))
    assert (not calls) == keeps_its_own
    assert model.config._attn_implementation == attention


@pytest.mark.parametrize("rows", [1, 2])
def test_cudnn_sees_few_lengths(gpu_device, monkeypatch, rows):
    monkeypatch.setattr(own_attention, "_prefers_cudnn", lambda device: True)
    model = calm_model("qwen2").bfloat16().float()
    batch = rollout([([11 + row] * 3, list(range(30, 39)), 1.0 + row) for row in range(rows)])
    expected = gradient(model, true_loss(model, batch))
    model.to(gpu_device, torch.bfloat16).train().gradient_checkpointing_enable({"use_reentrant": False})

    with mock.patch.object(own_attention, "attend", wraps=own_attention.attend) as attend:
        assert_rounds_no_worse_than_padded_rows(model, expected, functools.partial(loss_of, model, batch))
    assert attend.call_args.args[1].shape == (rows, 4, 128, 8)

    padded = {length: length + own_attention._padding_for_cudnn(length) for length in range(1, 32_769)}
    assert len(set(padded.values())) == 128 and all(
        to - length < max(128, length / 32) for length, to in padded.items()
    )


def with_a_term_that_knows_the_column(model):
    def add_the_term(module, args, output):
        columns = torch.arange(output.shape[1], device=output.device)[:, None]
        return output + 0.01 * torch.sin(columns + torch.arange(output.shape[2], device=output.device))

    model.model.layers[0].mlp.register_forward_hook(add_the_term)
    return model


@pytest.fixture
def set_precision():
    yield torch.set_float32_matmul_precision
    torch.set_float32_matmul_precision("highest")


def test_a_small_dependence_on_the_column_is_found_in_fp32(gpu_device, set_precision):
    """The trials under TF32 come first. What they accept must not outlast that setting."""
    model = with_a_term_that_knows_the_column(tiny_model().to(gpu_device))
    batch = rollout(TREE)
    set_precision("high")
    prepared(model)
    set_precision("highest")

    assert relative_error(gradient(model, loss_of(model, batch)), gradient(model, true_loss(model, batch))) < 5e-5
    assert prepared(model).mode is trunk.Mode.SHARED


@pytest.mark.parametrize(("precision", "epsilon"), [("highest", 2**-24), ("high", 2**-11)])
def test_the_trials_allow_for_tf32_only_where_it_is_on(gpu_device, set_precision, precision, epsilon):
    set_precision(precision)
    model = tiny_model().to(gpu_device)
    noise = RoundingNoise(prepared(model).lm)
    with noise.added():
        model(rollout().ids.to(gpu_device))
    assert noise.epsilon == epsilon


def test_a_rank_with_no_image_can_run_the_sample_that_is_kept_on_the_host(gpu_device):
    model = tiny_vision_model("qwen3_vl")
    images = image_batch(model)
    model.to(gpu_device)
    image_loss(model, images)

    ids, attended, mask, _ = beside(model, images.rollout)
    batch = trunk.Batch(ids, mask, attended)
    batch.read_media(model.config, beside(model, images.model_inputs))
    no_token = batch.scored(~batch.all_rows)
    for mode in (trunk.Mode.FLAT, trunk.Mode.WHOLE):
        request = arrange.request_with_an_image(prepared(model), batch, no_token, None, mode, loan=None)
        assert {value.device for value in request.inputs.values() if torch.is_tensor(value)} == {ids.device}
        assert request.has_pixels


def test_a_mask_that_holds_weights_gets_an_error_and_not_an_assertion_on_the_device(gpu_device):
    model = tiny_model().to(gpu_device)
    ids, _, mask, _ = beside(model, rollout())
    with pytest.raises(ValueError, match="must be bool or 0/1"):
        causal_lm_logprobs(model, ids, 0.5 * mask)


def test_rows_are_planned_alike_wherever_they_lie(gpu_device):
    on_the_host = tiny_model()
    model = copy.deepcopy(on_the_host).to(gpu_device)

    def plan(model, batch):
        ids, attended, mask, adv = batch
        parts = causal_lm_microbatches(model, ids, mask, attention_mask=attended, adv=adv, max_tokens=12)
        return [part.tolist() for part in parts]

    batch = rollout(TREE)
    assert plan(model, beside(model, batch)) == plan(model, batch) == plan(on_the_host, batch)


@pytest.mark.parametrize(
    ("width", "mlp_width", "gibibytes", "tokens"),
    [(3584, 18944, 80, 17408), (3584, 18944, 24, 5120), (2048, 6144, 80, 48128), (8192, 28672, 24, 4096)],
)
def test_the_default_piece_follows_the_models_width_and_the_total_memory(width, mlp_width, gibibytes, tokens):
    config = transformers.Qwen2Config(hidden_size=width, intermediate_size=mlp_width)
    with mock.patch.object(torch.cuda, "get_device_properties", return_value=mock.Mock(total_memory=gibibytes << 30)):
        assert default_max_layer_tokens(config, torch.device("cuda")) == tokens
    assert default_max_layer_tokens(config, torch.device("cpu")) == 4096


def test_a_pass_takes_the_default_piece_of_its_device(device):
    model = tiny_model(num_hidden_layers=1).to(device, torch.bfloat16).train()
    model.gradient_checkpointing_enable({"use_reentrant": False})
    loss_of(model)
    tokens = watch_tokens(model)

    ids = torch.randint(3, 97, (84, 51), device=device)
    ids[:, 0] = torch.arange(3, 87, device=device)
    causal_lm_logprobs(model, ids, ids[:, 1:] > 0)
    assert sum(tokens) == 4200 and len(tokens) == (math.ceil(4200 / 4096) if device == "cpu" else 1)
