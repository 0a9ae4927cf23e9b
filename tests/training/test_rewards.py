"""Reward functions as people write them."""

import asyncio
import json
import math
import signal
import threading
import time
from pathlib import Path

import pytest
from support.forked import tepo
from support.runs import assert_same_run, metrics

from tepo_trainer import Problem
from tepo_trainer.data import read
from tepo_trainer.data.problem import Columns
from tepo_trainer.rewards import RewardError, Rewards, running
from tepo_trainer.rewards.function import Function

PROBLEM = Problem("p", "a", columns={"Unit Tests": "t", "solution": "s"})
under_test = None


@pytest.fixture
def rewards(monkeypatch):
    def make(function):
        monkeypatch.setitem(globals(), "under_test", function)
        monkeypatch.setattr(running.ranks, "say", print)
        found = Function(f"{__name__}:under_test")
        found.bind({"unittests", "solution"}, "a.csv")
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
        lambda response, unit_tests: unit_tests == "t",
        lambda response, answer, *, solution: (answer, solution) == ("a", "s"),
        lambda response, **row: row == {"prompt": "p", "answer": "a", "Unit Tests": "t", "solution": "s"},
    ],
)
def test_each_parameter_gets_what_it_names(rewards, function):
    assert rewards(function)([("r", PROBLEM)])[0].total == 1


def test_a_parameter_that_names_nothing_is_refused(rewards):
    with pytest.raises(ValueError, match=r"takes tests, which is not a column of a\.csv"):
        rewards(lambda response, answer, tests: 1)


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

    scores = rewards(awaits if asynchronous else waits)([(str(n), PROBLEM) for n in range(256)])
    assert [score.total for score in scores] == list(range(256)) and 16 < max(most) <= 64


def test_a_function_that_computes_or_sets_an_alarm_stays_on_the_main_thread(rewards):
    def alarmed(response):
        signal.signal(signal.SIGUSR1, signal.getsignal(signal.SIGUSR1))
        return time.sleep(0.03) or 1

    for function in (alarmed, lambda response: threading.current_thread() is threading.main_thread()):
        assert [score.total for score in rewards(function)([("r", PROBLEM)] * 6)] == [1] * 6


def test_an_async_failure_names_the_function_and_the_problem(rewards):
    async def fails(response):
        return 1 / len(response)

    with pytest.raises(RewardError, match=r"under_test raised ZeroDivisionError.*test_rewards\.py.*problem 'q'"):
        rewards(fails)([("r", PROBLEM), ("", Problem("q", ""))])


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
