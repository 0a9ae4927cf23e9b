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

    tepo("train", "steps=15", f"output_dir={tmp_path / 'real'}")
    first, *_, last = accuracy(tmp_path / "real")
    assert first <= 0.35 and last > first + 0.2

    # The same start, from a user's CSV. The shuffled reward also judges, and its mean is still the accuracy.
    rows = "".join(f"{problem.prompt},{problem.answer}\n" for problem in addition.problems())
    (tmp_path / "sums.csv").write_text("Question,Answer\n" + rows)
    control = [f"model={tmp_path / 'real/start'}", f"data={tmp_path / 'sums.csv'}", "reward=training.rewards:shuffled"]
    tepo("train", "addition", "steps=15", *control, f"output_dir={tmp_path / 'shuffled'}")
    assert accuracy(tmp_path / "shuffled")[-1] < first + 0.05
