"""The benchmarks' contenders agree, and their checks can fail. Nothing here is timed."""

import argparse
import json
import os
from pathlib import Path
from unittest import mock

import bench_head
import bench_loss
import harness
import launches
import pytest
import supports
import torch
import turns
from assembly import Code, Loop
from harness import Contender
from support import forked
from support.models import save_tiny_model

from tepo_trainer.codec import Codec

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.mark.parametrize(("ragged", "on_policy"), [(False, True), (True, False)])
def test_every_peer_of_the_loss_runs_and_agrees(ragged, on_policy, tmp_path):
    """Without a GPU, Liger's and TRL's Triton kernels run in the interpreter."""
    found, tokens, moved = bench_loss.contenders(
        bench_loss.Case(4, 8, 300, "fp32", ragged, on_policy=on_policy), DEVICE, compiled=False
    )
    results = harness.race("", found, DEVICE, 1)
    assert {"Liger", "Liger, in place", "TRL, Triton", "TRL", "eager"} < {result.name for result in results}
    harness.save(tmp_path / "a.json", DEVICE, [harness.show("case", results, tokens, bench_loss.FLOOR, moved)])
    assert json.loads((tmp_path / "a.json").read_text())["versions"]["torch"] and (tmp_path / "a.png").exists()


def test_every_peer_of_the_head_runs_and_agrees():
    found = bench_head.contenders(bench_head.Case(2, 4, 16, 300), DEVICE, torch.float32, compiled=False)
    assert len(harness.race("", found, DEVICE, 1)) == len(found)


def test_every_peer_on_a_support_runs_and_agrees(tmp_path):
    args = argparse.Namespace(device=DEVICE, repeats=1, output=tmp_path / "a.json")
    supports.race(args, 2, 4, 16, 3000)
    names = {result["name"] for case in json.loads(args.output.read_text())["cases"] for result in case["results"]}
    assert {"TRL with support_ids, fp32", "gathered in plain torch"} < names


@pytest.mark.parametrize(("loss", "grad"), [(1.1, 1.0), (1.0, 1.1), (1.0, torch.nan)])
def test_a_contender_that_disagrees_stops_the_race(loss, grad):
    right = Contender("right", lambda: (torch.tensor(1.0), torch.ones(2, 2)))
    wrong = Contender("wrong", lambda: (torch.tensor(loss), torch.full((2, 2), grad)))
    with pytest.raises(SystemExit, match="wrong disagrees"):
        harness.race("", [right, wrong], torch.device("cpu"), 1)


@pytest.mark.parametrize(
    ("spilled", "loop", "miss"),
    [
        (0, Loop(72, [128], []), None),
        (8, Loop(72, [128], []), "spills"),
        (0, Loop(80, [128], []), "10.0 instructions"),
        (0, Loop(9, [16], []), "narrower"),
        (0, None, "no streaming loop"),
    ],
)
def test_the_inspection_reports_each_kind_of_miss(spilled, loop, miss):
    with mock.patch.dict(os.environ):  # the import unsets TRITON_INTERPRET
        import inspect_gpu

    found = list(
        inspect_gpu.misses(inspect_gpu.Entry("triton", "sm_80", "row_stats", "bf16", "", Code(32, spilled, 900, loop)))
    )
    assert len(found) == bool(miss) and all(miss in line for line in found)


def test_stored_cases_are_kept_only_beside_those_of_the_same_settings(tmp_path):
    args = argparse.Namespace(device=DEVICE, output=tmp_path / "a.json")

    def titles_after(title, **settings):
        turns.show_and_save([(title, {"ours": [(1.0, 0)]})], args, **settings)
        return list(json.loads(args.output.read_text())["cases"])

    assert titles_after("first", prompt=32) == ["first"]
    assert titles_after("second", prompt=32) == ["first", "second"]
    assert titles_after("third", prompt=4) == ["third"]


def test_a_call_costs_few_launches_and_little_host_work():
    found = launches.costs()
    for name, limit in {"tepo_loss": 14, "tepo_loss, one pass": 16}.items():
        assert 3 < found[name].launches <= limit and found[name].operations <= 24
        assert found[name].python_calls < 0.7 * found["Liger"].python_calls


def trl_on_the_example(folder):
    import learning

    os.chdir(Path(__file__).parents[1])
    keys = [f"model={save_tiny_model(folder)}", "chat_template=false", "chat_prefix=null", "steps=3", "eval_every=2"]
    problems = learning.load_problems("examples/largest/test.csv")
    right = [f"Answer: {problem.answer}" for problem in problems]

    # At its first evaluation the model gets 32 right and 32 wrong, and at its second it gets all right.
    texts = [*right[:32], *["Answer: -1"] * 32, *["I cannot say."] * 64, *right]
    with mock.patch.object(Codec, "decode", side_effect=texts):
        return learning.trl(keys, folder / "run"), learning.baselines(problems)


@pytest.mark.slow
def test_trl_is_evaluated_as_it_trains_on_the_example(tmp_path):
    [(curve, baselines)] = forked.call(trl_on_the_example, tmp_path)
    assert [(point["step"], point["accuracy"], point["marked"]) for point in curve] == [(2, 0.25, 0.5), (3, 1, 1)]
    assert baselines["one answer"] == 8 / 128 and 1 / 3 <= baselines["the best place"] < 0.45


def fingerprints():
    import learning

    os.chdir(Path(__file__).parents[1])
    return [learning.fingerprint(keys) for keys in (["seed=1"], ["seed=1"], ["seed=1", "learning_rate=1"])]


def test_a_stored_learning_run_is_taken_only_for_the_same_recipe():
    [(first, again, changed)] = forked.call(fingerprints)
    assert first == again != changed
