"""The benchmarks' contenders agree, and their checks can fail. Nothing here is timed."""

import os
from pathlib import Path
from unittest import mock

import harness
import launches
import pytest
import torch
from checks.assembly import Code, Loop
from contenders import divergence, head, loss, support
from harness import Case, Contender, Outcome, Result, ResultsFile, Setup, timing
from harness.plot import save_bars
from support import forked, interpreted_fla
from support.models import save_tiny_model

from tepo_trainer.codec import Codec

ROOT = Path(__file__).parents[1]
ONCE = Setup(torch.device("cuda" if torch.cuda.is_available() else "cpu"), torch.float32, repeats=1)
ONCE_ON_THE_CPU = ONCE._replace(device=torch.device("cpu"))


def names_in(case):
    assert case.problems == []
    return {result.name for result in case.timed}


@pytest.mark.parametrize(("ragged", "on_policy"), [(False, True), (True, False)])
def test_every_peer_of_the_loss_runs_and_agrees(ragged, on_policy):
    """Without a GPU, Liger's and TRL's Triton kernels run in the interpreter."""
    case = loss.race(loss.Shape(4, 8, 300, ragged, on_policy), ONCE, compiled=False)
    assert {"Liger", "Liger, in place", "TRL, Triton", "TRL", "eager"} < names_in(case)


def test_every_peer_of_the_head_runs_and_agrees():
    case = head.race(head.Shape(2, 4, 16, 300), ONCE, compiled=False)
    assert {"eager", "Liger", "TRL, 2,048 columns", "TRL, 8,192 columns"} < names_in(case)


@pytest.mark.parametrize("kind", divergence.BETAS)
def test_every_peer_of_a_divergence_runs_and_agrees(kind, monkeypatch):
    builder = interpreted_fla.interpreter.InterpreterBuilder
    monkeypatch.setattr(builder, "binary_op", interpreted_fla.with_boolean_masks(builder.binary_op))
    shape = divergence.Shape(4, 300, 16, 32)
    assert {"eager", "Liger"} < names_in(divergence.race_the_op(shape, kind, ONCE, only=("eager", "Liger")))
    case = divergence.race_the_head(shape, kind, ONCE, only=("TRL", "Liger"))
    assert {divergence.TRL, "Liger's fused loss"} < names_in(case)


def test_every_peer_on_a_support_runs_and_agrees():
    names = set().union(*map(names_in, support.races(head.Shape(2, 4, 16, 3000), ONCE)))
    assert "gathered in plain torch" in names
    assert any(name.startswith("TRL with support_ids") for name in names)


def gives(name, loss=1.0, gradient=1.0):
    return Contender(name, lambda: Outcome(torch.full((2, 2), gradient), torch.tensor(loss)))


@pytest.mark.parametrize("wrong", [{"loss": 1.1}, {"gradient": 1.01}, {"gradient": torch.nan}], ids=str)
def test_a_contender_that_disagrees_fails_the_command_and_loses_no_case(wrong, tmp_path):
    contenders = {
        "first": [gives("right")],
        "second": [gives("right"), gives("wrong", **wrong)],
        "third": [gives("right")],
    }
    cases = (harness.race(title, each, ONCE_ON_THE_CPU) for title, each in contenders.items())
    with pytest.raises(SystemExit, match="wrong disagrees"):
        harness.run(cases, tmp_path / "a.json", ONCE_ON_THE_CPU)

    stored = ResultsFile.read(tmp_path / "a.json")
    assert [len(case.problems) for case in stored.cases] == [0, 1, 0]
    save_bars(stored)
    assert (tmp_path / "a.png").exists()


def test_a_failure_of_ours_stops_the_command_and_keeps_the_cases_before_it(tmp_path):
    contenders = {"first": [gives("right")], "second": [Contender("ours", lambda: 1 / 0)]}
    cases = (harness.race(title, each, ONCE_ON_THE_CPU) for title, each in contenders.items())
    with pytest.raises(ZeroDivisionError):
        harness.run(cases, tmp_path / "a.json", ONCE_ON_THE_CPU)
    assert [case.title for case in ResultsFile.read(tmp_path / "a.json").cases] == ["first"]


def test_a_peer_that_fails_and_a_contender_that_runs_out_of_memory_are_left_out():
    contenders = [
        Contender("a peer", lambda: 1 / 0, is_a_peer=True),
        Contender("too large", mock.Mock(side_effect=torch.OutOfMemoryError)),
        Contender("only just fits", mock.Mock(side_effect=[None, None, torch.OutOfMemoryError])),
        gives("right"),
    ]
    case = harness.race("", contenders, ONCE_ON_THE_CPU._replace(repeats=3))
    assert names_in(case) == {"right"}
    assert len(case["right"].seconds) == 3
    assert harness.as_markdown(case).count("does not run here") == 3


def test_a_gpus_cache_is_flushed_between_the_reset_and_each_timed_run():
    steps = mock.Mock()
    with (
        mock.patch.multiple(timing, flush_the_cache=steps.flush, watch_memory=lambda _: lambda: 0),
        mock.patch.object(torch.cuda, "synchronize", steps.wait),
    ):
        harness.race("", [Contender("ours", steps.run, steps.reset)], ONCE._replace(device=torch.device("cuda")))
    assert [name for name, *_ in steps.mock_calls] == ["reset", "run", "reset", "flush", "wait", "run", "wait"]


def test_a_case_keeps_its_size_whatever_torch_has_cached():
    with (
        mock.patch.object(torch.cuda, "get_device_properties", return_value=mock.Mock(total_memory=80 << 30)),
        mock.patch.object(torch.cuda, "mem_get_info", return_value=(1 << 30, 80 << 30)),
    ):
        assert harness.fits(60 << 30, torch.device("cuda"))
        assert not harness.fits(70 << 30, torch.device("cuda"))

    too_large = loss.race(loss.Shape(4096, 8192, 152_064), ONCE)
    assert too_large.title.startswith("4096 x 8,192")
    assert "skipped" in too_large.notes[0]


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
        from checks import inspect_gpu

    found = list(
        inspect_gpu.misses(inspect_gpu.Entry("triton", "sm_80", "row_stats", "bf16", "", Code(32, spilled, 900, loop)))
    )
    assert len(found) == bool(miss) and all(miss in line for line in found)


def test_stored_cases_are_kept_only_beside_those_of_the_same_settings(tmp_path):
    def titles_after(title, **settings):
        harness.run([Case(title, [Result("ours", [1.0])])], tmp_path / "a.json", ONCE, **settings)
        return [case.title for case in ResultsFile.read(tmp_path / "a.json").cases]

    assert titles_after("first", prompt=32) == ["first"]
    assert titles_after("second", prompt=32) == ["first", "second"]
    assert titles_after("third", prompt=4) == ["third"]


@pytest.mark.parametrize("path", sorted(ROOT.glob("benchmarks/results/*.json")), ids=lambda path: path.name)
def test_all_stored_results_have_one_format(path):
    """A GPU report is stored as it was written, and so says which of its sections ran out of time."""
    cases = [case for case in ResultsFile.read(path).cases if "ran out of time" not in (case.problem or "")]
    assert cases
    assert all(case.results and not case.problems for case in cases)


def test_a_call_costs_few_launches_and_little_host_work():
    case = launches.fixed_costs()
    for name, limit in {"tepo_loss": 14, "tepo_loss, one pass": 16}.items():
        figures = case[name].figures
        assert 3 < figures["Launches"] <= limit
        assert figures["torch operations"] <= 24
        assert figures["Python calls"] < 0.7 * case["Liger"].figures["Python calls"]


def test_a_long_prompt_costs_under_a_third_of_the_bytes_that_gathering_it_would():
    case = launches.attention_copies("Qwen3-1.7B", 16, 4096, 256)
    assert 0 < case["the default"].figures["MiB"] < case["all keys gathered"].figures["MiB"] / 3


def trl_on_the_example(folder):
    import learning

    os.chdir(ROOT)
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

    os.chdir(ROOT)
    return [learning.fingerprint(keys) for keys in (["seed=1"], ["seed=1"], ["seed=1", "learning_rate=1"])]


def test_a_stored_learning_run_is_taken_only_for_the_same_recipe():
    [(first, again, changed)] = forked.call(fingerprints)
    assert first == again != changed
