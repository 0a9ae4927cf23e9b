"""The built-in task, cut short."""

import random

import pytest
from support.forked import tepo

from tepo_trainer import is_correct, storage
from tepo_trainer.training import addition


def test_the_teacher_is_right_when_it_remembers_to_carry():
    problems = addition.problems()
    assert len({problem.prompt for problem in problems}) == len(problems)
    for problem in problems:
        assert int(problem.answer) == sum(map(int, problem.prompt[:-1].split("+")))
        assert is_correct(addition.worked(problem, 0, random.Random(0)), problem.answer)


@pytest.mark.slow
def test_it_learns_from_rewards_and_not_from_shuffled_ones(tmp_path):
    def accuracy(run):
        return [row["eval/accuracy"] for row in storage.read_rows(run / "metrics.jsonl") if "eval/accuracy" in row]

    tepo("train", "steps=10", f"output_dir={tmp_path / 'built-in'}")
    first, last = accuracy(tmp_path / "built-in")
    assert first <= 0.35 and last > first + 0.25

    # The same start, from a user's CSV. The shuffled reward also judges, and its mean is still the accuracy.
    rows = "".join(f"{problem.prompt},{problem.answer}\n" for problem in addition.problems()[:5000])
    (tmp_path / "sums.csv").write_text("Question,Answer\n" + rows)
    own = ["train", "addition", "steps=10", f"model={tmp_path / 'built-in/start'}", f"data={tmp_path / 'sums.csv'}"]
    tepo(*own, f"output_dir={tmp_path / 'real'}")
    tepo(*own, "reward=training.rewards:shuffled", f"output_dir={tmp_path / 'shuffled'}")
    assert accuracy(tmp_path / "real")[-1] > first + 0.25 and accuracy(tmp_path / "shuffled")[-1] < first + 0.1
