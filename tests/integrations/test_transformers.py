"""The one-call loss against the model's own logits."""

import contextlib
import warnings

import pytest
import torch
import torch.nn.functional as F
from peft import LoraConfig, get_peft_model
from support.batches import relative_error
from support.models import DISTILGPT2, HEADS, gradients, own_logprobs, tiny_model
from torch.testing import assert_close
from transformers import AutoModelForCausalLM

from tepo_kernels import reference
from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_tepo_loss

pytestmark = pytest.mark.filterwarnings("error:The head cannot be fused", "ignore:The trunk cannot be packed")

# Prompts of 1 and 3 tokens, padded on the left, then responses of 4 and 2.
IDS = torch.tensor([[0, 0, 11, 12, 13, 14, 15], [21, 22, 23, 24, 25, 0, 0]])
ATTENDED = IDS != 0
RESPONSE = ATTENDED & (torch.arange(7) >= 3)
ADV = torch.tensor([1.0, -0.7])


def unpadded_logprobs(model):
    first, second = (torch.stack(own_logprobs(model, ids[ids != 0], 0.7)) for ids in IDS)
    return torch.stack([F.pad(first, (3, 0)), F.pad(second, (1, 2))], 1).where(RESPONSE, 0)


def assert_matches_its_own_logits(model, tolerance=2e-5):
    logp, entropy = unpadded_logprobs(model)
    old_logp, options = logp.detach() + 0.1 * torch.randn(2, 7), {"attention_mask": ATTENDED, "temperature": 0.7}
    expected = reference.tepo_loss(logp, old_logp, ADV, RESPONSE)
    loss, stats = causal_lm_tepo_loss(model, IDS, old_logp, ADV, RESPONSE, return_stats=True, **options)
    assert_close((loss, stats.logp, stats.entropy), (expected, logp, entropy), rtol=tolerance, atol=tolerance)
    assert relative_error(gradients(model, loss), gradients(model, expected)) < tolerance

    found = causal_lm_logprobs(model, IDS, RESPONSE[:, 3:], return_entropy=True, **options)
    assert_close(found, (logp[:, 3:], entropy[:, 3:]), rtol=tolerance, atol=tolerance)
    expected = gradients(model, unpadded_logprobs(model).sum())
    assert relative_error(gradients(model, sum(found).sum()), expected) < tolerance


@pytest.mark.parametrize("kind", HEADS)
def test_heads_with_a_bias_a_scale_or_a_softcap(kind):
    assert_matches_its_own_logits(tiny_model(kind))


@pytest.mark.slow
def test_distilgpt2_with_left_padding():
    assert_matches_its_own_logits(AutoModelForCausalLM.from_pretrained(DISTILGPT2), tolerance=2e-4)


def test_the_model_builds_no_logits_and_is_left_as_it_was():
    model = tiny_model(vocab=5000)
    before = [set(vars(module)) for module in model.modules()]
    causal_lm_logprobs(model, IDS, RESPONSE)  # the first call also tries whether the trunk packs
    with torch.profiler.profile(record_shapes=True) as profile:
        causal_lm_tepo_loss(model, IDS, None, ADV, RESPONSE).backward()
    shapes = [shape for event in profile.events() for shape in event.input_shapes]
    assert [6, 5000] in shapes and [2, 7, 5000] not in shapes and [14, 5000] not in shapes
    assert [set(vars(module)) for module in model.modules()] == before


@pytest.mark.parametrize(("module", "fused"), [("q_proj", True), ("lm_head", False)])
def test_lora_is_fused_unless_it_is_on_the_head(module, fused):
    model = get_peft_model(tiny_model(), LoraConfig("CAUSAL_LM", target_modules=[module], init_lora_weights=False))
    with contextlib.nullcontext() if fused else pytest.warns(UserWarning, match="not a plain nn.Linear"):
        assert_matches_its_own_logits(model)


def hooked(model):
    model.lm_head.register_forward_hook(lambda module, inputs, output: 2 * output)


def normalised(model):
    torch.nn.utils.parametrizations.weight_norm(model.lm_head)


def misdescribed(model):
    model.config.logit_scale = 0.5  # which Qwen2 ignores


def with_a_learnt_factor_of_one(model):
    model.factor, forward = torch.nn.Parameter(torch.ones(())), model.forward

    def scaled(*args, **kwargs):
        output = forward(*args, **kwargs)
        output.logits = output.logits * model.factor
        return output

    model.forward = scaled


@pytest.mark.parametrize("change", [hooked, normalised, misdescribed, with_a_learnt_factor_of_one])
def test_any_other_head_goes_through_the_models_logits_with_a_warning(change):
    change(model := tiny_model())
    with pytest.warns(UserWarning, match="own logits"):
        assert_matches_its_own_logits(model)


class Wrapper(torch.nn.Module):
    def __init__(self, finish):
        super().__init__()
        self.model, self.finish = tiny_model(), finish

    def forward(self, input_ids, attention_mask=None):
        return self.finish(self.model(input_ids, attention_mask=attention_mask))


def test_a_wrapper_that_passes_the_output_on_is_fused():
    assert_matches_its_own_logits(Wrapper(lambda output: output))


def test_a_wrapper_that_reads_the_logits_has_the_last_word():
    with pytest.warns(UserWarning, match="a Wrapper reads the output"):
        assert_matches_its_own_logits(Wrapper(lambda output: type(output)(logits=2 * output.logits)))


def test_a_wrapper_that_gives_no_logits_is_told_what_to_pass():
    with pytest.raises(TypeError, match="pass the Qwen2ForCausalLM inside it"):
        causal_lm_logprobs(Wrapper(lambda output: output.logits.mean()), IDS, RESPONSE)


def test_autocast_inside_the_models_forward_reaches_the_head():
    model = tiny_model()
    with torch.autocast("cpu", torch.bfloat16):
        expected = causal_lm_logprobs(model, IDS, RESPONSE)
    model.forward = torch.autocast("cpu", torch.bfloat16)(model.forward)  # as accelerate does
    assert torch.equal(causal_lm_logprobs(model, IDS, RESPONSE), expected)


def test_a_compiled_model():
    model = tiny_model(num_hidden_layers=1)
    compiled = torch.compile(model, backend="aot_eager")
    compiled(input_ids=IDS, attention_mask=None, use_cache=False)
    for adv in (ADV, -2 * ADV):
        found, expected = (
            gradients(model, causal_lm_tepo_loss(m, IDS, None, adv, RESPONSE)) for m in (compiled, model)
        )
        assert_close(found, expected)


@pytest.mark.parametrize(
    ("mask", "message"), [(torch.ones(2, 7), "first token"), (torch.ones(2, 8), r"response_mask is \[2, 8\]")]
)
def test_a_mask_that_cannot_be_scored_is_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        causal_lm_logprobs(tiny_model(), IDS, mask)


@pytest.mark.parametrize("change", [lambda model: None, hooked], ids=["fused", "its own logits"])
def test_a_support_lines_up_with_the_response_mask(change):
    warnings.filterwarnings("ignore", "The head cannot be fused, since it has forward hooks")
    change(model := tiny_model("gemma2"))
    support, adv = torch.randint(-1, 97, (2, 4, 5)), torch.tensor([0.0, -0.7])
    logits = model(IDS, attention_mask=ATTENDED, position_ids=(ATTENDED.cumsum(1) - 1).clamp(min=0)).logits[:, 2:-1]
    expected = reference.token_logprobs(logits, IDS[:, 3:], RESPONSE[:, 3:], support=support)
    options = {"attention_mask": ATTENDED, "support": (support.flatten(), torch.full((2, 4), 5))}
    assert_close(causal_lm_logprobs(model, IDS, RESPONSE[:, 3:], return_entropy=True, **options), expected)
    options["support"] = support
    loss, stats = causal_lm_tepo_loss(model, IDS, None, adv, RESPONSE[:, 3:], return_stats=True, **options)
    assert_close(stats[:2], expected)
    truth = gradients(model, reference.tepo_loss(expected[0], None, adv, RESPONSE[:, 3:]))
    assert relative_error(gradients(model, loss), truth) < 2e-5
