"""A reward of the user's own is called a reward, in training, in evaluation and in reports."""

from statistics import fmean

import pytest
from support.forked import tepo
from support.runs import metrics

from tepo_trainer import storage

REWARD = """
def brevity(response, answer):
    return {"score": -len(response), "acc": False, "characters": len(response), "pred": "text"}
"""


@pytest.fixture
def reward(tmp_path):
    (tmp_path / "own.py").write_text(REWARD)
    return f"reward={tmp_path / 'own.py'}:brevity"


def test_training_logs_the_reward_and_its_other_fields(small_run, reward, tmp_path):
    output = tepo(*small_run, reward, "steps=1", f"output_dir={tmp_path / 'run'}")
    last = metrics(tmp_path / "run")[-1]
    assert f"held-out reward {last['eval/reward']:.3f}" in output and "accuracy" not in output
    assert last["reward/brevity/characters"] == -last["reward"] > 0
    assert last["eval/reward/brevity/characters"] == pytest.approx(-last["eval/reward"])
    assert last["reward/brevity/acc"] == 0 and "reward/brevity/pred" not in last

    tepo("report", tmp_path / "run", "--output", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Held-out reward" in page and "accuracy" not in page


def test_evaluation_takes_a_reward_and_needs_no_answers(tiny, tmp_path):
    (tmp_path / "own.py").write_text(REWARD.replace("answer", "bonus").replace("-len", "bonus - len"))
    storage.write_rows(tmp_path / "data.jsonl", [{"prompt": f"{n}?", "bonus": n} for n in range(4)])
    keys = [f"data={tmp_path / 'data.jsonl'}", f"output_dir={tmp_path / 'e'}", "samples=2", "max_response_tokens=5"]
    output = tepo("eval", tiny, *keys, f"reward={tmp_path / 'own.py'}:brevity")

    rows = storage.read_rows(next((tmp_path / "e/responses").iterdir()))
    expected = fmean(row["index"] - len(response["text"]) for row in rows for response in row["responses"])
    (found,) = storage.read_json(tmp_path / "e/results.json")["sets"].values()
    assert found["reward"]["mean"] == pytest.approx(expected)
    assert f"{expected:.3f}" in output and "brevity/characters" in output and "accuracy" not in output

    tepo("report", tmp_path / "e", "--output", tmp_path / "report.html")
    assert f"{expected:.3f}" in (tmp_path / "report.html").read_text()


def test_the_grader_does_not_take_over_an_evaluation_of_a_reward(small_run, tiny, reward, tmp_path):
    command = ["eval", tiny, small_run[2], "limit=2", "max_response_tokens=3", f"output_dir={tmp_path / 'e'}"]
    tepo(*command, reward)
    assert "another reward" in tepo(*command, status=1)
    assert "only the built-in grader" in tepo(*command, "regrade=true", status=1)
