"""The built-in task and the example on a real model, cut short."""

import random
import re
from pathlib import Path

import pytest
from support.forked import tepo

from tepo_trainer import is_correct, load_problems, storage
from tepo_trainer.training.step import addition

ROOT = Path(__file__).parents[2]


def test_the_teacher_is_right_when_it_remembers_to_carry():
    problems = addition.problems()
    assert len({problem.prompt for problem in problems}) == len(problems)
    for problem in problems:
        assert int(problem.answer) == sum(map(int, problem.prompt[:-1].split("+")))
        assert is_correct(addition.worked(problem, 0, random.Random(0)), problem.answer)


@pytest.mark.slow
def test_it_learns_from_rewards_and_not_from_shuffled_ones(tmp_path):
    def accuracy(run):
        rows = storage.read_rows(run / "metrics.jsonl")
        return [row[name] for row in rows for name in ("eval/accuracy", "eval/reward") if name in row]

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


def test_the_examples_answers_are_right_and_its_test_set_is_unseen():
    problems = [p for name in ("train", "test") for p in load_problems(ROOT / f"examples/largest/{name}.csv")]
    numbers = [frozenset(map(int, re.findall(r"\d+", problem.prompt))) for problem in problems]
    assert [str(max(three)) for three in numbers] == [problem.answer for problem in problems]
    assert len(set(numbers)) == len(problems) == 728


@pytest.mark.slow
def test_a_real_model_starts_the_example_with_marked_answers_and_much_to_learn(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    short = ["steps=2", "prompts_per_step=2", "eval_data=[]", "holdout=8"]
    tepo("train", "examples/largest/recipe.yaml", *short, f"output_dir={tmp_path}")
    start, *steps = storage.read_rows(tmp_path / "metrics.jsonl")
    assert start["eval/marked_fraction"] == 1 and start["eval/accuracy"] < 0.7
    assert [row["trained_groups"] for row in steps] == [2, 2] and all(row["grad_norm"] > 0 for row in steps)


@pytest.mark.slow
def test_the_chat_recipe_gets_rewards_from_a_small_chat_model(tmp_path):
    rows = "".join(f"What is {a} + {b}?,{a + b}\n" for a, b in [(36, 69), (59, 63), (71, 55), (15, 43)])
    (tmp_path / "sums.csv").write_text("question,answer\n" + rows)
    keys = ["steps=1", "prompts_per_step=3", "max_response_tokens=32", "holdout=0", "lora_rank=4"]
    model, data = "model=HuggingFaceTB/SmolLM2-135M-Instruct", f"data={tmp_path / 'sums.csv'}"
    tepo("train", "chat", model, data, *keys, "sampler=transformers", f"output_dir={tmp_path / 'run'}")
    step = storage.read_rows(tmp_path / "run/metrics.jsonl")[-1]
    assert step["marked_fraction"] > 0.3 and step["reward"] > 0.05
