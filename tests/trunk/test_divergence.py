"""`causal_lm_divergence` gives what both models give for one unpadded row at a time, and runs both packed."""

import copy

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from peft import LoraConfig, get_peft_model
from support import forked
from support.batches import relative_error
from support.devices import beside
from support.images import image_batch, inputs_of_rows, tiny_vision_model, work_done
from support.models import tiny_model
from support.parts import deep_tree, flat_gradient, group, in_parts, parts_of, tokens_run
from support.rollouts import TREE, distinct_prefixes, gradient, rollout
from support.sharding import fsdp1, fsdp2, needs_deepspeed, whole_gradient, zero3
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from tepo_kernels import FallbackWarning, reference
from tepo_kernels.integrations.transformers import causal_lm_divergence

pytestmark = pytest.mark.filterwarnings("error:The (head|trunk) cannot")
ROWS = [(prompt, response, 1.0) for prompt, response, _ in TREE]


def teacher_of(kind="llama", **settings):
    return tiny_model(kind, hidden_size=48, **settings)


def with_lora(model, modules=("q_proj", "v_proj")):
    return get_peft_model(model, LoraConfig(r=2, target_modules=list(modules), init_lora_weights=False))


def one_at_a_time(model, teacher, batch, inputs_of=lambda row, ids: {}, **options):
    rows = []
    for row, (ids, attended, mask, _) in enumerate(zip(*batch, strict=True)):
        ids = beside(model, ids[attended][None])
        logits, targets = (each(ids, **inputs_of(row, ids)).logits[:, :-1].cpu().double() for each in (model, teacher))
        values = reference.token_divergence(logits, targets, mask[attended][None, 1:], **options)[0]
        first = int(attended.nonzero()[0]) + 1
        rows.append(F.pad(values, (first, len(mask) - first - len(values))))
    return torch.stack(rows)


def divergence(model, teacher, batch, **options):
    ids, attended, mask, _ = beside(model, batch)
    return causal_lm_divergence(model, teacher, ids, mask, attention_mask=attended, **options).cpu()


def assert_same(model, values, expected):
    weights = torch.randn(values.shape) * (torch.rand(values.shape) < 0.8)
    assert_close(values.double(), expected.detach(), rtol=1e-4, atol=1e-5)
    ours, theirs = (gradient(model, (each * weights).sum()) for each in (values, expected))
    assert relative_error(ours, theirs) < 1e-4


@pytest.mark.parametrize(
    ("kind", "teacher_kind", "options"),
    [
        ("qwen2", "llama", {}),
        ("gemma2", "cohere", {"kind": "forward_kl", "temperature": 0.7}),
        ("granite", "gemma2", {"kind": "jsd", "beta": 0.2}),
        ("phi", "qwen3_5_text", {"vocab_size": 90}),
    ],
)
def test_a_wider_teacher_of_another_architecture(device, kind, teacher_kind, options):
    model = tiny_model(kind).to(device)
    teacher = teacher_of(teacher_kind, vocab=104 if "vocab_size" in options else 97).to(device)
    batch = rollout(ROWS)
    with tokens_run(model) as tokens, tokens_run(teacher) as teachers_tokens:
        values = divergence(model, teacher, batch, max_logits_bytes=4000, **options)
    assert_same(model, values, one_at_a_time(model, teacher, batch, **options))
    assert all(weight.grad is None for weight in teacher.parameters()) and not teachers_tokens[True]
    if "gemma2" not in (kind, teacher_kind):  # Its embedding sees whole rows.
        assert tokens[True] == teachers_tokens[False][-1:] == [distinct_prefixes(ROWS)]


def test_a_teacher_runs_without_its_dropout_and_is_left_as_it_was():
    model, teacher, batch = tiny_model(), teacher_of(attention_dropout=0.5).train(), rollout(ROWS)
    values = divergence(model, teacher, batch)
    assert all(module.training for module in teacher.modules())
    assert_same(model, values, one_at_a_time(model, teacher.eval(), batch))


@pytest.mark.parametrize("teacher_is", ["None", "the model", "its base", "None, with transformers' own adapter"])
def test_the_teacher_may_be_the_model_with_its_adapter_off(teacher_is):
    base = tiny_model()
    model = copy.deepcopy(base)
    if "transformers" in teacher_is:
        model.add_adapter(LoraConfig(r=2, target_modules=["q_proj"], init_lora_weights=False))
    else:
        model = with_lora(model)
    model.train().gradient_checkpointing_enable()
    trained = [weight.requires_grad for weight in model.parameters()]

    teacher = model.get_base_model() if teacher_is == "its base" else model if teacher_is == "the model" else None
    batch = rollout(ROWS)
    assert_same(model, divergence(model, teacher, batch), one_at_a_time(model, base, batch))
    assert [weight.requires_grad for weight in model.parameters()] == trained


def test_a_model_is_exactly_itself():
    model = tiny_model()
    assert not divergence(model, model, rollout(ROWS)).any()


@pytest.mark.filterwarnings("ignore:Model has `tie_word", "ignore:Model with `tie_word")
@pytest.mark.parametrize("unfused", [(True, False), (False, True), (True, True)])
def test_a_head_that_cannot_be_fused_gives_its_own_logits(unfused):
    pair = (tiny_model("granite"), teacher_of("gemma2", tie_word_embeddings=False))
    model, teacher = (with_lora(each, ["lm_head"]) if flag else each for each, flag in zip(pair, unfused, strict=True))
    batch = rollout(ROWS)
    with pytest.warns(FallbackWarning, match="The head cannot be fused"):
        values = divergence(model, teacher, batch)
    assert_same(model, values, one_at_a_time(model, teacher, batch))


def test_both_models_encode_each_distinct_image_once():
    model, teacher = tiny_vision_model("qwen3_vl"), tiny_vision_model("qwen3_vl")
    batch = image_batch(model)

    def inputs_of(row, ids):
        return inputs_of_rows(model, ids, [batch.images_of_row[row]])

    divergence(model, teacher, batch.rollout, model_inputs=batch.model_inputs)
    with work_done(model) as work, work_done(teacher) as teachers_work:
        values = divergence(model, teacher, batch.rollout, model_inputs=batch.model_inputs)
    assert sum(work["pixels"]) == sum(teachers_work["pixels"]) < batch.model_inputs["pixel_values"].numel()
    assert_same(model, values, one_at_a_time(model, teacher, batch.rollout, inputs_of))
    with pytest.raises(ValueError, match="the target is a llama, which takes no images"):
        divergence(model, teacher_of(), batch.rollout, model_inputs=batch.model_inputs)


def test_errors_name_their_cause():
    model, batch = tiny_model(), rollout(ROWS)
    with pytest.raises(ValueError, match="has 97 token ids, but the target has 104"):
        divergence(model, teacher_of(vocab=104), batch)
    with pytest.raises(ValueError, match="with its adapter off, but the model has none"):
        divergence(model, None, batch)
    with pytest.raises(ValueError, match="kind is 'KL'"):
        divergence(model, teacher_of(), batch, kind="KL")


@pytest.mark.parametrize("teacher_kind", ["llama", "lfm2", "LongRoPE", "the adapter off"])
def test_in_parts_each_model_keeps_its_own_prefixes(teacher_kind):
    """A teacher whose frequencies depend on a row's length cannot borrow what the model's plan shares."""
    model = tiny_model()
    if teacher_kind == "the adapter off":
        teacher, given, model = copy.deepcopy(model), None, with_lora(model)
    else:
        teacher = given = tiny_model(teacher_kind)
    batch = rollout(deep_tree())
    expected = gradient(model, one_at_a_time(model, teacher, batch).sum())

    divergence(model, given, batch)  # The trials run here.
    _, tokens_without_a_teacher = in_parts(model, batch, 30)
    model.zero_grad()
    with tokens_run(model) as tokens, tokens_run(teacher) as teachers_tokens:
        for part in parts_of(model, batch, 30):
            part.divergence(given).sum().backward()
    assert relative_error(flat_gradient(model), expected) < 1e-4
    assert tokens[True] == tokens_without_a_teacher[True] and len(tokens[True]) > 3
    if teacher_kind in ("llama", "lfm2"):
        assert sum(teachers_tokens[False]) == sum(tokens[True]) + sum(tokens[False])


def check_on_ranks(wrap, wrap_teacher, pack=True):
    """One rank has a deep tree, and the other a small group. Without `wrap_teacher`, the adapter is switched off."""
    shares = (deep_tree(), group(3))
    plain = tiny_model("qwen2", initializer_range=0.1)
    plain_teacher = teacher_of("phi") if wrap_teacher else copy.deepcopy(plain)
    plain = plain if wrap_teacher else with_lora(plain)
    model = wrap(copy.deepcopy(plain))
    teacher = wrap_teacher(copy.deepcopy(plain_teacher)) if wrap_teacher else None
    sum(one_at_a_time(plain, plain_teacher, rollout(rows)).sum() for rows in shares).div(100).backward()

    batch = rollout(shares[dist.get_rank()])
    parts = parts_of(model, batch, 30, group=dist.group.WORLD) if pack else [None]
    for part in parts:
        if hasattr(model, "set_gradient_accumulation_boundary"):
            model.set_gradient_accumulation_boundary(part.is_last)
        values = (
            part.divergence(teacher, max_logits_bytes=4000) if pack else divergence(model, teacher, batch, pack=False)
        )
        loss = 2 * values.sum() / 100
        model.backward(loss) if hasattr(model, "backward") else loss.backward()
    return relative_error(whole_gradient(model), whole_gradient(plain))


def on_a_rank():
    dist.init_process_group("gloo")
    setups = {
        "DDP, with a sharded teacher": (DistributedDataParallel, fsdp1()),
        "FSDP2": (fsdp2(), fsdp2(head_apart=True)),
        "FSDP2, the adapter off": (fsdp2(), None),
        "FSDP2, the adapter off in the very first pass": (fsdp2(), None, False),
        "FSDP1, the adapter off": (fsdp1(use_orig_params=True), None),
        "ZeRO-3": (zero3(), zero3()),
        "ZeRO-3, the adapter off": (zero3(), None),
    }
    errors = {}
    for name, setup in setups.items():
        torch.manual_seed(0)
        errors[name] = check_on_ranks(*setup)
    return {name: error for name, error in errors.items() if not error < 1e-4}


@needs_deepspeed
def test_either_model_may_be_sharded():
    assert forked.call(on_a_rank, ranks=2) == [{}, {}]
