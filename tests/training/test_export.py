"""A checkpoint gives the model that its run would have saved at that step."""

import pytest
import torch
from safetensors.torch import load_file
from support.forked import tepo
from support.models import save_tiny_model
from transformers import AutoModelForCausalLM, AutoTokenizer

from tepo_trainer import storage


def assert_same_weights(found, expected):
    torch.testing.assert_close(load_file(found), load_file(expected), rtol=0, atol=0)


def responses(folder):
    return storage.read_rows(next((folder / "responses").iterdir()))


@pytest.mark.parametrize(
    ("keys", "ranks"),
    [
        ("zero_stage=0", 1),
        ("zero_stage=3 lora_rank=2 bf16=true", 2),
        *(
            pytest.param(keys, 2, marks=pytest.mark.slow)
            for keys in ("zero_stage=1 lora_rank=2", "zero_stage=2 bf16=true", "zero_stage=3")
        ),
    ],
)
def test_one_process_exports_and_evaluates_a_checkpoint(small_run, tmp_path, monkeypatch, keys, ranks):
    monkeypatch.chdir(tmp_path)
    save_tiny_model("tied", tie_word_embeddings=True)
    tepo(*small_run, *keys.split(), "model=tied", "steps=2", "output_dir=run", ranks=ranks)
    tepo("export", "run/checkpoints/step-2", "models/exported")

    assert_same_weights("models/exported/model.safetensors", "run/model/model.safetensors")
    assert (
        AutoModelForCausalLM.from_pretrained("models/exported").dtype
        == AutoModelForCausalLM.from_pretrained("run/model").dtype
    )
    assert len(AutoTokenizer.from_pretrained("models/exported")) == 257
    if "lora" in keys:
        assert_same_weights(
            "models/exported/adapter/adapter_model.safetensors", "run/adapter/adapter_model.safetensors"
        )

    for model, output in (("run/checkpoints/step-2", "of-checkpoint"), ("run/model", "of-model")):
        tepo("eval", model, small_run[2], "max_response_tokens=4", f"output_dir={output}")
    assert responses(tmp_path / "of-checkpoint") == responses(tmp_path / "of-model")


def test_what_cannot_be_exported_is_refused_and_nothing_is_lost(small_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tepo(*small_run, "steps=1", "output_dir=run")
    assert "is not a checkpoint" in tepo("export", "run/model", "out", status=1)
    assert "is not empty" in tepo("export", "run", "run/model", status=1)
    assert "tepo export" in tepo(*small_run, "model=run/checkpoints/step-1", "output_dir=other", status=1)
    next((tmp_path / "run/checkpoints").rglob("*.pt")).write_bytes(b"PK")
    assert "is damaged" in tepo("export", "run", "out", status=1)
    assert not (tmp_path / "out").exists()
