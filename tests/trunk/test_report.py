"""`python -m tepo_kernels --model`."""

import re

import pytest
from support.images import tiny_vision_model
from support.models import save_tiny_model

from tepo_kernels.__main__ import main
from tepo_kernels.trunk.passes import copies

SMALL = ["--prompt=12", "--response=5", "--repeats=1"]


@pytest.mark.parametrize(
    ("kind", "options", "said"),
    [
        ("qwen2", [], "one flat row"),
        ("jamba", ["--dtype=bfloat16", "--checkpointing"], "position-wise.*JambaMambaMixer"),
    ],
)
def test_it_says_how_a_model_runs_and_measures_that(tmp_path, capsys, kind, options, said):
    assert main(["--model", save_tiny_model(tmp_path, kind), *SMALL, *options]) == 0
    output = capsys.readouterr().out
    assert re.search(f"trunk: .*{said}.*\nhead: +fused\ngradient: +ok", re.sub("layers: .*\n", "", output))
    assert ("layers: " in output) == ("--checkpointing" in options)
    packed, padded = (int(re.search(rf"pack={pack} \| (\d+)", output)[1]) for pack in (True, False))
    assert packed < padded / 2 and f"{packed / padded:.0%} of the padded tokens ran" in output


@pytest.mark.parametrize("kind", ["qwen3_vl", "gemma3"])
def test_it_reports_on_a_prompt_with_an_image(tmp_path, capsys, kind):
    tiny_vision_model(kind).save_pretrained(tmp_path)
    assert main(["--model", str(tmp_path), "--image", *SMALL]) == 0
    assert re.search(
        "and an image of .*images: +each distinct one is encoded once\ngradient: +ok", capsys.readouterr().out, re.S
    )


def test_a_wrong_gradient_fails_it(tmp_path, capsys, monkeypatch):
    def last_copy_alone(ctx, grad):
        return grad.new_zeros(ctx.shape).index_copy_(0, ctx.index, grad), None

    monkeypatch.setattr(copies._Copies, "backward", last_copy_alone)
    assert main(["--model", save_tiny_model(tmp_path), *SMALL]) == 1 and "MISMATCH" in capsys.readouterr().out


def test_what_it_cannot_run_is_named(tmp_path):
    with pytest.raises(SystemExit, match="does not load"):
        main(["--model", str(tmp_path)])
    with pytest.raises(SystemExit, match="lower --prompt"):
        main(["--model", save_tiny_model(tmp_path, "gpt2"), "--prompt=2000"])
