"""LoRA, through the command."""

import pytest
import torch
from peft import PeftModel
from safetensors.torch import load_file
from support import forked
from support.forked import tepo
from support.models import save_tiny_model, tiny_model
from support.runs import assert_same_run, metrics
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoModelForCausalLM

from tepo_trainer import lora, storage

from .test_policy import EVEN, make_groups, recipe, start

LORA = ["lora_rank=4", "lora_alpha=6", "lora_targets=q_proj,down_proj"]


@pytest.mark.parametrize(
    ("stage", "ranks"), [(0, 1), *(pytest.param(stage, 2, marks=pytest.mark.slow) for stage in (1, 2, 3))]
)
def test_a_run_resumes_and_saves_an_adapter_and_its_merged_model(small_run, tiny, tmp_path, stage, ranks):
    arguments = [*small_run, *LORA, "objective=kl", f"zero_stage={stage}", f"gradient_checkpointing={stage > 1}"]
    tepo(*arguments, f"output_dir={tmp_path / 'whole'}", ranks=ranks)
    tepo(*arguments, f"output_dir={(run := tmp_path / 'cut')}", "steps=2", ranks=ranks)
    tepo("train", f"output_dir={run}", "resume=true", "steps=4", ranks=ranks)
    assert_same_run(run, tmp_path / "whole")
    assert all(row["sampler_gap"] < 1e-4 and row["grad_norm"] > 0 for row in metrics(run)[1:])

    before, after = (load_file(f"{folder}/model.safetensors") for folder in (tiny, run / "model"))
    assert set(before) == set(after)
    assert {name.split(".")[-2] for name in before if not torch.equal(before[name], after[name])} == {
        "q_proj",
        "down_proj",
    }
    adapted, ids = (
        PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(tiny), run / "adapter"),
        torch.arange(9)[None],
    )
    assert adapted.peft_config["default"].lora_alpha == 6
    torch.testing.assert_close(
        adapted(ids).logits, AutoModelForCausalLM.from_pretrained(run / "model")(ids).logits, rtol=1e-4, atol=1e-4
    )


def test_the_adapter_evaluates_as_the_merged_model_does(small_run, tmp_path):
    tepo(*small_run, "lora_rank=2", "steps=2", f"output_dir={tmp_path}")
    found = []
    for name in ("adapter", "model"):
        tepo("eval", tmp_path / name, small_run[2], "max_response_tokens=4", f"output_dir={tmp_path / f'{name}-eval'}")
        found.append(storage.read_rows(next((tmp_path / f"{name}-eval/responses").iterdir())))
    assert found[0] == found[1] and len(found[0]) == 20


def test_a_small_bf16_adapter_survives_its_merge_and_can_be_trained_on(small_run, tiny, tmp_path):
    keys = [*small_run, *LORA, "bf16=true", "learning_rate=1e-5", "steps=2"]
    tepo(*keys, f"output_dir={(run := tmp_path / 'run')}")
    adapter, name = load_file(run / "adapter/adapter_model.safetensors"), "model.layers.0.self_attn.q_proj"
    a, b = (adapter[f"base_model.model.{name}.lora_{part}.weight"].float() for part in "AB")
    before = load_file(f"{tiny}/model.safetensors")[f"{name}.weight"]
    after = AutoModelForCausalLM.from_pretrained(run / "model").get_submodule(name).weight
    assert (after - before.bfloat16() - 1.5 * b @ a).norm() < 0.02 * (1.5 * b @ a).norm()

    tepo(*keys, f"model={run / 'adapter'}", f"output_dir={(more := tmp_path / 'more')}")
    started = load_file(more / "start/model.safetensors")[f"{name}.weight"]
    assert (started - before - 1.5 * b @ a).norm() < 0.02 * (1.5 * b @ a).norm()
    assert "Resuming after step 2" in tepo("train", f"output_dir={more}", "resume=true", "steps=3")


def test_a_checkpoint_leaves_out_a_tied_head(small_run, tmp_path):
    model = save_tiny_model(tmp_path / "tied", tie_word_embeddings=True)
    output = tepo(*small_run, *LORA, f"model={model}", "steps=1", f"output_dir={tmp_path / 'run'}")
    assert "The objective is tepo (eps=0.2)." in output
    (file,) = (tmp_path / "run").rglob("*model_states.pt")
    assert all(".lora_" in name for name in torch.load(file, weights_only=False)["module"])


def test_a_target_that_the_model_lacks_is_refused(small_run, tmp_path):
    assert "it has down_proj" in tepo(
        *small_run, "lora_rank=2", "lora_targets=q_proj,c_attn", f"output_dir={tmp_path}", status=1
    )


def reference_and_head_products(settings, groups):
    policy, batch = start(settings, groups)
    initial = batch.microbatches[0].ref_logp
    policy.update(batch)  # which also proves the trunk
    with FlopCounterMode(display=False) as counter:
        policy.update(batch)
    policy.prepare([batch])
    head = next(counts for name, counts in counter.get_flop_counts().items() if name.endswith("lm_head"))
    moved = any(weight.any() for name, weight in policy.model.named_parameters() if "lora_B" in name)
    return (
        moved and policy.reference is None,
        torch.equal(batch.microbatches[0].ref_logp, initial),
        sum(head.values()) / (2 * 257 * 32 * batch.num_tokens),
    )


def test_kl_turns_the_adapters_off_and_the_frozen_head_takes_two_products(tiny):
    settings = recipe(tiny, objective="kl", lora_rank=4, microbatch_tokens=99)
    assert forked.call(reference_and_head_products, settings, make_groups(tiny, EVEN)) == [(True, True, 2)]


def trained_weights(model, run):
    before, after = (AutoModelForCausalLM.from_pretrained(folder).state_dict() for folder in (model, run / "model"))
    return {name.split(".", 3)[-1] for name in before if not torch.equal(before[name], after[name])}


EXPERTS = {"mlp.experts.gate_up_proj", "mlp.experts.down_proj"}


@pytest.mark.parametrize(
    ("kind", "stage", "ranks"),
    [
        ("gpt_oss", 0, 1),
        *(pytest.param(kind, 0, 1, marks=pytest.mark.slow) for kind in ("qwen3_moe", "qwen3_5_moe_text")),
        pytest.param("gpt_oss", 3, 2, marks=pytest.mark.slow),
    ],
)
def test_fused_experts_train_and_merge(small_run, tmp_path, kind, stage, ranks):
    model, run = save_tiny_model(tmp_path / "model", kind), tmp_path / "run"
    tepo(
        *small_run, f"model={model}", "lora_rank=2", "steps=2", f"zero_stage={stage}", f"output_dir={run}", ranks=ranks
    )
    assert trained_weights(model, run) > EXPERTS
    assert all(row["sampler_gap"] < 1e-4 for row in metrics(run)[1:])

    ids = torch.arange(9)[None]
    adapted = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(model), run / "adapter")
    merged = AutoModelForCausalLM.from_pretrained(run / "model")
    torch.testing.assert_close(adapted(ids).logits, merged(ids).logits, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "adapted"),
    [
        ({"lora_targets": ["gate_up_proj"]}, {"gate_up_proj"}),
        ({"lora_targets": ["mlp.experts.down_proj", "q_proj"]}, {"down_proj", "q_proj"}),
        ({"lora_targets": ["experts"]}, {"gate_up_proj", "down_proj"}),
        ({"lora_fused_experts": False}, {"q_proj", "k_proj", "v_proj", "o_proj"}),
    ],
)
def test_fused_experts_can_be_named_or_left_out(tiny, keys, adapted):
    lora.add(model := tiny_model("gpt_oss"), recipe(tiny, lora_rank=2, **keys))
    layers = lora.adapters(model)
    names = [name.replace(".base_layer", "") for name, weight in model.named_parameters() if id(weight) in layers]
    assert {name.removesuffix(".weight").rpartition(".")[2] for name in names} == adapted
