"""`tepo eval` and `tepo report`."""

import itertools
import json
import shutil
from html.parser import HTMLParser
from statistics import fmean

import pytest
from support.forked import tepo

from tepo_trainer import cli, storage
from tepo_trainer.evaluation import scores
from tepo_trainer.evaluation.benchmarks import BENCHMARKS


def test_pass_at_k_is_the_share_of_subsets_with_a_right_response():
    for right, k in itertools.product(range(7), range(1, 7)):
        subsets = itertools.combinations([True] * right + [False] * (6 - right), k)
        assert scores.pass_at(k, right, 6) == pytest.approx(fmean(map(any, subsets)))


def test_the_standard_error_is_over_problems():
    assert scores.accuracy([[True] * 32, [False] * 32])["accuracy"] == pytest.approx({"mean": 0.5, "stderr": 0.5})


def test_the_weighted_average_is_the_papers():
    row = [12.18, 7.60, 43.56, 77.20, 26.57, 37.48, 35.66]
    sets = {
        benchmark.title: {
            "problems": benchmark.rows,
            "samples": benchmark.samples,
            "accuracy": {"mean": mean, "stderr": 1},
        }
        for benchmark, mean in zip(BENCHMARKS.values(), row, strict=True)
    }
    averages = scores.averages(sets)
    assert averages["Weighted"]["mean"] == pytest.approx(32.04, abs=0.05)
    assert averages["Mean"] == pytest.approx({"mean": fmean(row), "stderr": 7**-0.5})


@pytest.fixture(scope="module")
def command(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("benchmarks")
    for name in [*BENCHMARKS, "aime24_other"]:
        rows = [{"problem": f"{name} {n}" + "!" * 200 * (n == 2), "answer": n} for n in range(5)]
        (folder / f"{name.replace('minerva', 'Minerva-Math')}.json").write_text(json.dumps(rows))
    sizes = ["max_response_tokens=3", "max_prompt_tokens=100", "limit=4", "sampler=transformers"]
    return ["eval", tiny, f"data_dir={folder}", *sizes]


@pytest.fixture(scope="module")
def evaluated(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("eval")
    return folder, tepo(*command, f"output_dir={folder}")


def test_it_follows_the_papers_protocol_and_prints_its_table(evaluated):
    folder, output = evaluated
    assert "AIME24 AIME25 AMC MATH-500 Omni-MATH OlympiadBench Minerva Mean Weighted" in " ".join(output.split())
    assert "pass@32" in output and "AMC has 5 problems here, and 83 in the paper" in output
    assert "Minerva: 1 prompts are over 100 tokens" in output
    plan = storage.read_json(folder / "evaluation.json")["data"]
    assert [(entry["samples"], entry["temperature"]) for entry in plan] == [(32, 0.6)] * 3 + [(1, 0)] * 4
    rows = storage.read_rows(folder / "responses/1-AIME24.jsonl")
    assert [len({response["text"] for response in row["responses"]}) > 1 for row in rows] == [True, True, False, True]


def test_it_resumes_to_the_same_responses(command, evaluated, tmp_path):
    copy = shutil.copytree(evaluated[0], tmp_path / "copy")
    lines = (copy / "responses/2-AIME25.jsonl").read_text().splitlines(keepends=True)
    (copy / "responses/2-AIME25.jsonl").write_text(lines[0] + lines[1][:50])
    (copy / "responses/7-Minerva.jsonl").unlink()
    assert "another seed" in tepo(*command, f"output_dir={copy}", "seed=1", status=1)
    assert "Resuming" in tepo(*command, f"output_dir={copy}")
    for path in evaluated[0].rglob("*.json*"):
        assert (copy / path.relative_to(evaluated[0])).read_text() == path.read_text()


def test_ranks_share_the_work(command, evaluated, tmp_path):
    tepo(*command, "data=math500", f"output_dir={tmp_path}", ranks=2)
    assert (tmp_path / "responses/1-MATH-500.jsonl").read_text() == (
        evaluated[0] / "responses/4-MATH-500.jsonl"
    ).read_text()


def test_it_regrades_without_a_model(evaluated, tmp_path):
    copy = shutil.copytree(evaluated[0], tmp_path / "copy")
    rows = storage.read_rows(path := copy / "responses/4-MATH-500.jsonl")
    rows[1]["responses"][0]["text"], rows[3]["responses"][0]["text"] = r"\boxed{1}", r"\boxed{9^{9^{9^9}}}"
    storage.write_rows(path, rows)
    assert cli.main(["eval", "gone", f"output_dir={copy}", "regrade=true"]) == 0
    found = storage.read_json(copy / "results.json")["sets"]["MATH-500"]
    assert (found["accuracy"]["mean"], found["capped"]) == (0.25, 1)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_shows_model_text_as_text(small_run, evaluated, tmp_path):
    run, markup, page = tmp_path / "<i>run", "</pre><script>alert(1)</script>{{ 7 * 7 }}", tmp_path / "report.html"
    tepo(*small_run, "steps=1", f"output_dir={run}")
    storage.append_rows(
        run / "samples.jsonl", [dict.fromkeys(("prompt", "answer", "response"), markup) | {"step": 1, "reward": 0}]
    )
    assert cli.main(["report", str(run), str(evaluated[0]), "-o", str(page)]) == 0
    found = Page(page)
    assert not found.tags & {"script", "i"} and found.text.count(markup) == 3 and "OlympiadBench" in found.text
    assert all(words in found.text for words in ("tepo (eps=0.2)", small_run[1].removeprefix("model="), "Finished."))
    assert all(title in found.text for title in ("Seconds of a step", "Share of responses cut off", "Dropped groups"))
    assert len(found.sources) == 10 and all(source.startswith("data:image/") for source in found.sources)
    assert cli.main(["report", str(run), "-o", str(run / "metrics.jsonl")]) == cli.main(["report", str(tmp_path)]) == 1
