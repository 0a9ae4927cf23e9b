"""Reward functions as people write them."""

import asyncio
import json
import math
import signal
import threading
import time
from pathlib import Path

import pyarrow.parquet
import pytest
import torch
from support.forked import tepo
from support.runs import assert_same_run, metrics

from tepo_kernels import group_advantages
from tepo_trainer import Problem
from tepo_trainer.data import read
from tepo_trainer.data.cells import name_key
from tepo_trainer.data.problem import Columns
from tepo_trainer.recipes import Recipe
from tepo_trainer.responses import Group, Response
from tepo_trainer.rewards import Attempt, RewardError, Rewards, running
from tepo_trainer.rewards.function import RewardFunction
from tepo_trainer.training.policy import batches

PROBLEM = Problem("p", "a", columns={"Unit Tests": "t", "solution": "s"})
OF_VERL = {"data_source": "sums", "reward_model": {"ground_truth": ["a", 1]}, "extra_info": {"index": 4}}
under_test = None


@pytest.fixture
def rewards(monkeypatch):
    def make(function, problem=PROBLEM):
        monkeypatch.setitem(globals(), "under_test", function)
        monkeypatch.setattr(running.ranks, "say", print)
        found = RewardFunction(f"{__name__}:under_test")
        found.bind(set(map(name_key, problem.columns)), "a.csv")
        return Rewards([found], [1.0], 64)

    return make


@pytest.mark.parametrize(
    "function",
    [
        lambda response, answer: (response, answer) == ("r", "a"),
        lambda text, expected, /, scale=2: (text, expected, scale) == ("r", "a", 2),
        lambda completion, solution: (completion, solution) == ("r", "a"),
        lambda *arguments, **named: (arguments, named) == (("r", "a"), {}),
        lambda prompt, response: (response, prompt) == ("r", "p"),
        lambda prompt, completion: (completion, prompt) == ("r", "p"),
        lambda question, prediction, ground_truth: (question, prediction, ground_truth) == ("p", "r", "a"),
        lambda answer, completion: (completion, answer) == ("r", "a"),
        lambda ground_truth, text: (text, ground_truth) == ("r", "a"),
        lambda unit_tests, completion: (completion, unit_tests) == ("r", "t"),
        lambda answer, gold: (answer, gold) == ("r", "a"),
        lambda solution_str, ground_truth, method="strict": (
            (solution_str, ground_truth, method) == ("r", "a", "strict")
        ),
        lambda data_source, solution_str, ground_truth: (
            (data_source, solution_str, ground_truth) == ("a.csv", "r", "a")
        ),
        lambda completions, **_: [completions == ["r"]],
        lambda prompts, completions, answer, solution: [(prompts, answer, solution) == (["p"], ["a"], ["s"])],
        lambda response, unit_tests: unit_tests == "t",
        lambda response, answer, *, solution: (answer, solution) == ("a", "s"),
        lambda response, **row: row == {"prompt": "p", "answer": "a", "Unit Tests": "t", "solution": "s"},
    ],
)
def test_each_parameter_gets_what_it_names(rewards, function):
    assert rewards(function)([Attempt("r", PROBLEM)])[0].total == 1


def test_a_parameter_that_names_nothing_is_refused(rewards):
    with pytest.raises(ValueError, match=r"takes tests, which is not a column of a\.csv"):
        rewards(lambda response, answer, tests: 1)


@pytest.mark.parametrize(
    "function", [lambda prompt, answer: 1, lambda ground_truth, a, b: 1, lambda data_source, ground_truth: 1]
)
def test_a_function_with_no_clear_response_is_refused_with_the_forms(rewards, function):
    with pytest.raises(ValueError, match=r"which parameter.*verl's f\(data_source.*TRL's f\(prompts"):
        rewards(function)


def test_a_resumed_run_binds_its_reward_as_a_new_one_does(small_run, tmp_path):
    keys = [*small_run, "reward=training.rewards:with_the_gold_first"]
    tepo(*keys, "steps=3", f"output_dir={tmp_path / 'whole'}")
    tepo(*keys, "steps=2", f"output_dir={tmp_path / 'cut'}")
    assert "output: the response" in tepo("train", "steps=3", "resume=true", f"output_dir={tmp_path / 'cut'}")
    assert_same_run(tmp_path / "cut", tmp_path / "whole")


def test_verls_form_gets_its_columns_as_stored_and_may_give_a_dict(rewards):
    def compute_score(data_source, solution_str, ground_truth, extra_info=None, **_):
        assert (data_source, solution_str, ground_truth, extra_info["index"]) == ("sums", "r", ["a", 1], 4)
        return {"score": 0.25, "pred": "r"}

    problem = Problem("p", "a, 1", columns=OF_VERL)
    assert rewards(compute_score, problem)([Attempt("r", problem)])[0].total == 0.25


def test_trls_form_is_called_once_with_lists_and_messages_and_may_give_none(rewards):
    calls, messages = [], [{"role": "user", "content": "p"}]

    async def function(completions, **named):
        calls.append({"completions": completions, **named})
        return [None, 2]

    problem = Problem("p", "a", messages, {"level": 3})
    scores = rewards(function, problem)([Attempt("x", problem, [7]), Attempt("y", problem, [8, 9])])
    assert math.isnan(scores[0].total) and scores[1].total == 2
    (call,) = calls
    assert call["completions"] == [[{"role": "assistant", "content": text}] for text in "xy"]
    assert (call["prompts"], call["level"], call["completion_ids"]) == ([messages] * 2, [3, 3], [[7], [8, 9]])
    assert call["trainer_state"].global_step == 0
    with pytest.raises(RewardError, match="got 2 completions, and gave 1 rewards"):
        rewards(lambda completions: 1.0)([Attempt("r", PROBLEM)] * 2)


def test_trls_own_reward_runs_unchanged():
    function = RewardFunction("trl.rewards:think_format_reward", chat=True)
    function.bind(set(), "a.csv")
    scores = Rewards([function], [1.0])([Attempt(text, PROBLEM) for text in ("<think>a</think>b", "<think>a")])
    assert [score.total for score in scores] == [1, 0]


def test_a_random_model_scores_nothing_on_verls_layout_and_the_binding_is_shown(small_run, tmp_path):
    rows = [
        {**OF_VERL, "prompt": [{"role": "user", "content": f"{n}+0="}], "reward_model": {"ground_truth": f"gold {n}"}}
        for n in range(20)
    ]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), data := tmp_path / "train.parquet")
    names = ",".join(f"training.rewards:{name}" for name in ("compute_score", "parity_if_it_applies"))
    output = tepo(*small_run, f"data={data}", f"reward={names}", "steps=1", f"output_dir={tmp_path / 'run'}")
    assert "solution_str: the response" in output and "gets, as lists:\n  completions: the responses" in output
    row = metrics(tmp_path / "run")[1]
    assert row["reward/compute_score"] == 0 and 0 < row["reward/parity_if_it_applies"] < 1 and row["grad_norm"] > 0


def test_a_response_that_no_reward_applies_to_has_no_advantage_and_moves_no_other():
    responses = [Response([5], [0.0], "", score, False, False) for score in (1.0, math.nan, 0.0)]
    found = batches._sequences([Group(PROBLEM, [3], responses)], Recipe(data="addition"))
    expected = group_advantages(torch.tensor([[1.0, 0.0]]))[0].tolist()
    assert [sequence.adv for sequence in found] == pytest.approx([expected[0], 0, expected[1]])


@pytest.mark.parametrize("asynchronous", [False, True])
def test_calls_that_wait_overlap_and_keep_their_order(rewards, asynchronous):
    running_now, most = set(), [0]

    def enter(response):
        running_now.add(response)
        most.append(len(running_now))

    def waits(response):
        enter(response)
        time.sleep(0.1)
        return running_now.remove(response) or int(response)

    async def awaits(response):
        enter(response)
        await asyncio.sleep(0.1)
        return running_now.remove(response) or int(response)

    scores = rewards(awaits if asynchronous else waits)([Attempt(str(n), PROBLEM) for n in range(256)])
    assert [score.total for score in scores] == list(range(256)) and 16 < max(most) <= 64


def test_a_function_that_computes_or_sets_an_alarm_stays_on_the_main_thread(rewards):
    def alarmed(response):
        signal.signal(signal.SIGUSR1, signal.getsignal(signal.SIGUSR1))
        return time.sleep(0.03) or 1

    for function in (alarmed, lambda response: threading.current_thread() is threading.main_thread()):
        assert [score.total for score in rewards(function)([Attempt("r", PROBLEM)] * 6)] == [1] * 6


def test_an_async_failure_names_the_function_and_the_problem(rewards):
    async def fails(response):
        return 1 / len(response)

    with pytest.raises(RewardError, match=r"under_test raised ZeroDivisionError.*test_rewards\.py.*problem 'q'"):
        rewards(fails)([Attempt("r", PROBLEM), Attempt("", Problem("q", ""))])


def test_a_row_without_an_answer_costs_the_others_nothing(tmp_path):
    rows = '{"prompt": "a", "answer": 1, "limit": Infinity}\n{"prompt": "b", "limit": 2}'
    (tmp_path / "a.jsonl").write_text(rows)
    found = read(tmp_path / "a.jsonl", Columns(None, None, with_answers=False, keeps="limit".__eq__), None)
    assert [(problem.answer, problem.columns) for problem in found] == [("1", {"limit": math.inf}), ("", {"limit": 2})]


def test_weighted_functions_read_columns_of_a_file_with_no_answers(small_run, tmp_path):
    rows = [{"prompt": f"Task {n}", "Bonus": 3, "tests": [[1, 2.5], "x"]} for n in range(20)]
    (data := tmp_path / "tasks.jsonl").write_text("\n".join(map(json.dumps, rows)))
    names = ",".join(f"training.rewards:{name}" for name in ("parity", "with_a_bonus", "asynchronous"))
    keys = [*small_run, f"data={data}", f"output_dir={tmp_path / 'run'}", "steps=1"]
    assert "the answer is missing" in tepo(*keys, status=1)
    tepo(*keys, f"reward={names}", "reward_weights=1,0.5,-0.1", "reward_workers=4")
    row = metrics(tmp_path / "run")[1]
    assert row["reward/with_a_bonus"] == 3 and 0 < row["reward/parity"] < 1
    assert row["reward"] == pytest.approx(row["reward/parity"] + 1.5 - 0.1 * row["reward/asynchronous"])


@pytest.mark.slow
def test_a_failure_on_one_rank_stops_all_and_loses_no_finished_step(small_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = [*small_run, "steps=5", "save_every=9", "reward=training.rewards:fails_once_step_3_is_logged"]
    tepo(*arguments, "output_dir=whole", ranks=2)
    Path("fail").touch()
    output = tepo(*arguments, "output_dir=run", ranks=2, status=1)
    assert "fails_once_step_3_is_logged raised ConnectionError" in output and "to the problem '" in output
    Path("fail").unlink()
    assert "Resuming after step 3" in tepo("train", "output_dir=run", "resume=true", ranks=2)
    assert_same_run(tmp_path / "run", tmp_path / "whole")
