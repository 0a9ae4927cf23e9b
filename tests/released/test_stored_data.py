"""Folders written by a released version open whole. They never change: `format-1` is from commit e9633dd."""

import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from support import launch
from support.batches import relative_error
from support.forked import tepo

from tepo_trainer import recipes, storage

RELEASES = {
    "format-1": {"one-rank": 1, "zero-3": 2},
    "format-1-11392c2": {"one-rank": 1, "zero-3": 2, "lora": 1},
    "format-1-3e1cb39": {"one-rank": 1, "zero-3": 2, "lora": 1},
    "format-1-29e1d99": {"one-rank": 1, "zero-3": 2, "lora": 1},
}


@pytest.fixture(autouse=True)
def _in_a_copy(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(release), tmp_path / "stored"))


def weights(file):
    """But for the keys' bias, whose gradient is mostly rounding, which Adam magnifies."""
    return torch.cat([weight.flatten() for name, weight in sorted(load_file(file).items()) if "k_proj.b" not in name])


@pytest.mark.parametrize(
    ("release", "run", "ranks"), [(name, *run) for name in RELEASES for run in RELEASES[name].items()]
)
def test_a_run_resumes_as_its_own_release_would_have(run, ranks, monkeypatch):
    monkeypatch.setattr(launch, "devices_for", lambda _: {"CUDA_VISIBLE_DEVICES": ""})  # A GPU draws other responses.
    start, rows = weights(f"{run}/model/model.safetensors"), storage.read_rows(Path(run, "metrics.jsonl"))
    assert "after step 2" in tepo("train", f"output_dir={run}", "resume=true", "steps=3", ranks=ranks)
    found, expected = weights(f"{run}/model/model.safetensors"), weights(f"{run}-after-step-3.safetensors")
    assert relative_error(found - start, expected - start) < 1e-3
    assert storage.read_rows(Path(run, "metrics.jsonl"))[:-1] == rows


@pytest.mark.parametrize(
    ("release", "run"), [("format-1", "one-rank"), ("format-1", "zero-3"), ("format-1-29e1d99", "lora")]
)
def test_a_checkpoint_exports_as_the_model_that_its_release_saved(run):
    tepo("export", run, "exported")
    assert torch.equal(weights("exported/model.safetensors"), weights(f"{run}/model/model.safetensors"))


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("path", ["recipe.yaml", "one-rank/recipe.yaml"])
def test_a_recipe_keeps_every_value(path):
    saved = recipes.read(path)
    assert recipes.resolve([path])[0].model_dump(include=set(saved)) == saved


@pytest.mark.parametrize("release", RELEASES)
def test_an_evaluation_regrades_and_all_report(release):
    results = storage.read_json(Path("evaluation/results.json"))
    Path("evaluation/results.json").unlink()
    tepo("eval", "model", "output_dir=evaluation", "regrade=true")
    assert storage.read_json(Path("evaluation/results.json")) == results
    tepo("report", *RELEASES[release], "evaluation")
    page = Path("report.html").read_text()
    assert all(name in page for name in (*RELEASES[release], "problems.csv", "Step 2", "Held-out reward"))
    assert "Held-out accuracy" not in page


@pytest.mark.parametrize("release", RELEASES)
def test_a_command_without_an_output_dir_finds_the_evaluation_that_it_began():
    keys = ["eval", "model", "data=problems.csv", "samples=2", "limit=4", "max_response_tokens=4"]
    tepo(*keys, "output_dir=today")
    plan = storage.read_json(Path("evaluation/evaluation.json"))
    plan["model_version"] = storage.read_json(Path("today/evaluation.json"))["model_version"]  # It holds file times.
    storage.write_json(Path("evaluation/evaluation.json"), plan)

    shutil.copytree("evaluation", "runs/eval-model-0123456789ab")
    assert "Resuming in runs/eval-model-0123456789ab" in tepo(*keys)


@pytest.mark.parametrize("release", ["format-1-11392c2", "format-1-3e1cb39", "format-1-29e1d99"])
def test_an_adapter_evaluates_as_its_merged_model_does():
    for name in ("adapter", "model"):
        tepo("eval", f"lora/{name}", "data=problems.csv", "limit=4", "max_response_tokens=4", f"output_dir=of-{name}")
    found, expected = (next(Path(f"of-{name}/responses").iterdir()).read_text() for name in ("adapter", "model"))
    assert found == expected
