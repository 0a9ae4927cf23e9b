"""This module completes what earlier releases stored, so that the rest of the trainer knows only today's form.

Releases have only added keys to format 1. Each function gives a missing key the value that its release behaved by.
"""

import datetime
from pathlib import Path
from typing import Any

from . import storage
from .data import Problem, gold

Stored = dict[str, Any]


def settings(saved: Stored, file: Path) -> Stored:
    """Takes a run's recipe or an evaluation's plan, which was read from this file."""
    last_start = datetime.date.fromtimestamp(file.stat().st_mtime)
    unrecorded = {
        "end_of_turn": False,
        "whole_prompts": False,
        "lora_fused_experts": False,
        "mend_backslashes": True,  # Such a file was not refused.
        "template_date": last_start.isoformat() if saved.get("chat_template") else None,
    }
    return unrecorded | saved


def checkpoint_state(saved: Stored, checkpoint: Path, zero_stage_of_the_recipe: int) -> Stored:
    """What the run had achieved is read from its logs."""
    if "best_reward" in saved:
        return saved
    run = checkpoint.parent.parent
    steps = [row for row in storage.read_rows(run / "metrics.jsonl") if row["step"] <= saved["step"]]
    samples = [row for row in storage.read_rows(run / "samples.jsonl") if row["step"] <= saved["step"]]
    unrecorded = {
        "zero_stage": zero_stage_of_the_recipe,
        "updates_applied": sum("grad_norm" in row for row in steps) if steps else saved["step"],
        "best_reward": max((row["reward"] for row in samples), default=None),
    }
    return unrecorded | saved


def earlier_answer(problem: Problem) -> str:
    """Returns the gold answer as the fingerprints of stored problems have it.

    Answer tags, lists that were stored as text and swallowed backslashes used to stay. A Markdown heading counted as
    GSM8K's mark.
    """
    cell = problem.answer_cell
    if cell is None:
        return problem.answer
    text = gold.joined(cell.name, cell.value if isinstance(cell.value, list) else [cell.value])
    if "####" in text:
        return text.rpartition("####")[2].strip()
    return gold.in_boxes(text) or text if gold.is_a_solution(cell) else text


def metrics_of_an_own_reward(row: Stored) -> Stored:
    """Such a run used to log its held-out reward as an accuracy."""
    renamed = {}
    for name, value in row.items():
        is_misnamed = name.startswith("eval/") and name.endswith("/accuracy") and "/reward/" not in name
        renamed[name.removesuffix("accuracy") + "reward" if is_misnamed else name] = value
    return renamed
