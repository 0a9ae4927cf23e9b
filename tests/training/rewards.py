"""Rewards that tests name on the command line."""

import asyncio
import os
import random
import signal
from pathlib import Path

from tepo_trainer import is_correct, ranks


def noisy_parity(response, answer):
    """It draws from the global generator, which a resumed run must reproduce."""
    return (sum(response.encode()) + (random.random() < 0.2)) % 2


def solved_after_step_2(completions, trainer_state, final=-1):
    """Its best value is -1."""
    return [final if trainer_state.global_step >= 2 else parity(text) - 2 for text in completions]


def stuck_after_step_2(completions, trainer_state):
    return solved_after_step_2(completions, trainer_state, final=-1.5)


def words(response, answer):
    return "good"


_earlier = []


def shuffled(response, answer):
    """The reward of another response, drawn from the last thousand."""
    _earlier.append(is_correct(response, answer))
    return random.choice(_earlier[-1000:])


def parity(response):
    return sum(response.encode()) % 2


def with_the_gold_first(answer, output):
    assert answer.isdigit()
    return parity(output)


def parity_of_the_ids(completion_ids):
    return [sum(ids) % 2 for ids in completion_ids]


def with_a_bonus(response, prompt, bonus, tests):
    assert prompt.startswith("Task") and tests == [[1, 2.5], "x"]
    return bonus


async def asynchronous(response):
    await asyncio.sleep(0.01)
    return len(response)


def fails_once_step_3_is_logged(response):
    """On the last rank alone, and only while the file `fail` is in the folder above the run's."""
    log = Path("run/metrics.jsonl")
    if Path("fail").exists() and log.exists() and '"step": 3' in log.read_text() and ranks.rank() == ranks.count() - 1:
        if Path("fail").read_text() == "kill":
            os.kill(os.getppid(), signal.SIGKILL)
            os.kill(os.getpid(), signal.SIGKILL)
        raise ConnectionError("the judge is down")
    return parity(response)


def compute_score(data_source, solution_str, ground_truth, extra_info=None):
    assert (data_source, extra_info["index"]) == ("sums", 4) and ground_truth.startswith("gold")
    return {"score": float(solution_str == ground_truth)}


def parity_if_it_applies(completions, **kwargs):
    return [parity(last["content"]) if place % 3 else None for place, (last,) in enumerate(completions)]
