"""The GPU report survives its sections, and its branches for a GPU run. `make test-bare` rehearses all of it."""

import os
import pkgutil
import time
from pathlib import Path

import pytest
import torch
from harness import Case, Result, ResultsFile, Setup, timing
from report import SECTIONS, exact_ops, exact_trunk, running
from report.section import Section, note_target

from tepo_kernels import backends
from tepo_kernels.trunk.passes.flat import varlen

REHEARSAL = Setup(torch.device("cpu"), torch.bfloat16, repeats=1, quick=True)


def finishes(setup):
    yield Case("finished", [Result("ours", [1.0])])


def raises(setup):
    yield from finishes(setup)
    raise torch.OutOfMemoryError("no room")


def dies(setup):
    yield from finishes(setup)
    os._exit(7)


def hangs(setup):
    time.sleep(600)
    yield


def run_as_sections(output, seconds, **functions):
    sections = [Section(name, f"{__name__}:{function.__name__}", 1, name) for name, function in functions.items()]
    return running.run_all(sections, REHEARSAL, output, seconds)


@pytest.mark.slow
def test_a_section_that_fails_costs_no_other_and_can_be_run_again(tmp_path):
    output = tmp_path / "report.json"
    assert not run_as_sections(output, 600, op=raises, head=dies, trunk=finishes)
    assert not run_as_sections(output, 1, ceilings=hangs)

    cases = ResultsFile.read(output).cases
    assert [case.section for case in cases if case.timed] == ["op", "head", "trunk"]
    page = output.with_suffix(".md").read_text()
    for problem in ("OutOfMemoryError: no room", "ended with status 7", "ran out of time", "have not run: `backends`"):
        assert problem in page

    assert run_as_sections(output, 600, op=finishes)
    cases = ResultsFile.read(output).cases
    assert [case.section for case in cases if case.problems] == ["head", "ceilings"]
    assert sum(bool(case.timed) for case in cases) == 3


def test_the_sections_share_the_default_time_and_the_runbook_lists_them():
    assert sum(section.weight for section in SECTIONS.values()) == 8 * 60
    runbook = (Path(__file__).parents[1] / "docs/gpu.md").read_text()
    assert [name for name in SECTIONS if f"| `{name}` |" not in runbook] == []


@pytest.mark.parametrize(
    ("quick", "problem", "is_met", "verdict"),
    [
        (False, None, True, "met"),
        (False, None, False, "**missed**"),
        (True, None, True, "not"),
        (False, "?", True, "not"),
    ],
)
def test_a_target_is_judged_only_at_real_sizes_and_on_results_that_agree(quick, problem, is_met, verdict):
    case = Case("", [Result("ours", problem=problem)])
    note_target(case, REHEARSAL._replace(quick=quick), "fast", "1", is_met)
    assert case.notes[0].startswith(f"Target {verdict}")


def test_the_check_of_a_back_end_finds_a_slightly_wrong_gradient(monkeypatch):
    backend = backends.load("torch")
    right = backend.row_gradient
    monkeypatch.setattr(
        backend,
        "row_gradient",
        lambda rows, stats, dlogp, *rest, **named: right(rows, stats, 1.001 * dlogp, *rest, **named),
    )
    _, in_fp32 = exact_ops._cases_of("torch", REHEARSAL)
    assert in_fp32["tepo_loss"].problem
    assert in_fp32["linear_tepo_loss"].problem


@pytest.fixture
def on_the_gpu(gpu_device, monkeypatch):
    monkeypatch.setattr(timing, "_BYTES_THAT_FLUSH_A_CACHE", 1024)
    return REHEARSAL._replace(device=torch.device(gpu_device))


@pytest.mark.parametrize(
    "name", ["backends", "exact_trunk", "ceilings", "trunk", "parts", "trunk_settings", "head_settings"]
)
def test_a_section_runs_on_a_gpu(on_the_gpu, name, monkeypatch):
    """The other sections need torch.compile or the real Triton, or take the same branches as these."""
    monkeypatch.setattr(exact_ops.native, "build_if_missing", lambda setup: "the tests build nothing")
    cases = list(pkgutil.resolve_name(SECTIONS[name].function)(on_the_gpu))
    assert [problem for case in cases for problem in case.problems] == []
    assert any(case.results for case in cases)
    if name == "exact_trunk":
        assert cases[0]["packed"].figures["Flash calls"]


def test_the_check_of_the_trunk_finds_a_wrong_backward(on_the_gpu, monkeypatch):
    add = varlen._KeyGradient.add
    monkeypatch.setattr(varlen._KeyGradient, "add", lambda self, keys, grad: add(self, keys, 0.9 * grad))
    assert next(exact_trunk.models_against_fp32(on_the_gpu))["packed"].problem
