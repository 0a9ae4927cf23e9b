"""What a run leaves in its folder."""

import torch
from safetensors.torch import load_file

from tepo_trainer import storage


def metrics(run):
    rows = storage.read_rows(run / "metrics.jsonl")
    return [{name: value for name, value in row.items() if not name.startswith(("time/", "memory/"))} for row in rows]


def assert_same_run(found, expected):
    assert metrics(found) == metrics(expected)
    assert (found / "samples.jsonl").read_text() == (expected / "samples.jsonl").read_text()
    torch.testing.assert_close(
        *(load_file(run / "model/model.safetensors") for run in (found, expected)), rtol=0, atol=0
    )
    assert not list(found.rglob("*.partial"))
