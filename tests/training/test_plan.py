"""`tepo plan` checks a run without weights, and its estimates match what the run then takes."""

import re
from pathlib import Path

import pytest
import transformers
from support.forked import tepo
from support.models import tiny_model

from tepo_trainer import storage
from tepo_trainer.models import byte_tokenizer


def gib(title, output):
    return float(re.search(rf"{title}: +([\d.]+) GiB", output)[1])


def test_a_32b_run_is_planned_from_its_config_alone(small_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sizes = {"hidden_size": 5120, "intermediate_size": 27648, "num_hidden_layers": 64, "vocab_size": 152064}
    transformers.Qwen2Config(num_attention_heads=40, num_key_value_heads=8, **sizes).save_pretrained("32b")
    byte_tokenizer().save_pretrained("32b")
    files = sorted(Path().rglob("*"))
    command = ["plan", "paper", "grpo", "--gpu-gib=80", "model=32b", small_run[2], "vllm_memory_share=0.4"]

    output = tepo(*command, "vllm_tensor_parallel=4", "--ranks=16")
    assert "grpo (eps=0.2)" in output
    assert "32,763,876,352 trained, and 0 frozen" in output
    assert "18, of 2 to 9 tokens" in output
    assert gib("Sampling", output) == pytest.approx(18 * 32.764e9 / 16 / 2**30 + 0.4 * 80, abs=0.01)
    assert gib("Checkpoint", output) == pytest.approx(12 * 32.764e9 / 2**30, abs=0.01)
    assert "DOES NOT FIT" not in output

    output = tepo(*command, "lora_rank=16")
    assert "134,217,728 trained, and 32,763,876,352 frozen" in output
    assert "DOES NOT FIT" in output
    assert "EXCEED vllm_memory_share" in output
    assert sorted(Path().rglob("*")) == files


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("reward=training.rewards:words", "gave 'good'"),
        ("lora_rank=2 lora_targets=c_attn", "which the model lacks"),
        ("max_prompt_tokens=1", "All 18 training prompts are over 1 tokens"),
        ("--ranks=0", "must be above 0"),
    ],
)
def test_what_would_stop_the_run_stops_its_plan(small_run, word, message):
    assert message in tepo("plan", *small_run[1:], *word.split(), status=1)


@pytest.mark.parametrize("kind", ["gemma4_text", "qwen3_5_moe_text", "opt"])
def test_other_architectures_are_planned(small_run, tmp_path, kind):
    model = tiny_model(kind)
    model.config.save_pretrained(tmp_path)
    byte_tokenizer().save_pretrained(tmp_path)
    assert f"{model.num_parameters():,} trained" in tepo("plan", *small_run[1:], f"model={tmp_path}")


@pytest.fixture(scope="module")
def wider_run(small_run, tmp_path_factory):
    """The model is large enough to outweigh what Python allocates."""
    folder = tmp_path_factory.mktemp("wider")
    sizes = {"hidden_size": 512, "intermediate_size": 2048, "num_hidden_layers": 8, "initializer_range": 0.02}
    tiny_model(vocab=16_000, num_attention_heads=8, **sizes).save_pretrained(folder)
    byte_tokenizer().save_pretrained(folder)
    keys = "steps=2 epochs=1 prompts_per_step=4 minibatch_prompts=4 group_size=8 max_response_tokens=32 learning_rate=0"
    return [*small_run[1:], f"model={folder}", "reward=training.rewards:parity_of_the_ids", *keys.split()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "ranks"),
    [
        ("lora_rank=16", 1),
        ("gradient_checkpointing=true beta=0.04 group_size=4", 1),
        # Many CPUs multiply bf16 slowly, so this case has fewer and shorter responses.
        ("zero_stage=2 bf16=true gradient_checkpointing=true group_size=3 max_response_tokens=6", 2),
        ("zero_stage=3 group_size=4 max_response_tokens=16", 2),
    ],
)
def test_the_estimates_are_within_a_quarter_of_a_real_run(wider_run, tmp_path, keys, ranks):
    words = [*wider_run, *keys.split(), f"output_dir={tmp_path}"]
    output = tepo("plan", *words, f"--ranks={ranks}")
    tepo("train", *words, ranks=ranks)

    peak = storage.read_rows(tmp_path / "metrics.jsonl")[-1]["memory/peak_gib"]
    checkpoint = sum(path.stat().st_size for path in (tmp_path / "checkpoints").rglob("*") if path.is_file())
    assert max(gib("Sampling", output), gib("Updating", output)) == pytest.approx(peak, rel=0.25)
    assert gib("Checkpoint", output) == pytest.approx(checkpoint / 2**30, rel=0.05, abs=0.002)
