"""These sections time whole models, packed and as the stock model would run them."""

from collections.abc import Iterator
from typing import Any

import harness
from contenders import updates
from harness import Case, Contender, Setup, models, workloads
from harness.workloads import Rollout

from .section import note_target

_DENSE = ("Qwen3-1.7B", "Qwen2.5-7B")
_HYBRID = "Qwen3.5-0.8B"

# Two right passes through 28 layers in bf16 differ by several per cent. The section on exactness has the tight check.
_TOLERANCE = 0.25


def _race(title: str, contenders: list[Contender], setup: Setup) -> Case:
    """A run takes seconds, and varies little. So one turn fewer than usual is enough."""
    return harness.race(title, contenders, setup._replace(repeats=max(setup.repeats - 1, 1)), _TOLERANCE)


def _speed_up(case: Case) -> float | None:
    """Compares the fastest packed contender with the fastest stock one, of those that fit the memory."""
    packed = [result.median for result in case.timed if result.name.startswith("packed")]
    stock = [result.median for result in case.timed if result.name.startswith("stock")]
    return min(stock) / min(packed) if packed and stock else None


def _shape_of(rollout: Rollout) -> str:
    return f"{len(rollout.prompts)} x ({len(rollout.prompts[0]):,} + {len(rollout.responses[0]):,})"


def _one_group(name: str, model: Any, rollout: Rollout, setup: Setup) -> Case:
    contenders = [updates.packed(model, rollout, checkpointing) for checkpointing in (False, True)]
    contenders += [updates.stock(model, rollout, False, rows) for rows in (1, 4)]
    contenders.append(updates.stock(model, rollout, True, 4))
    return _race(f"{name} on {_shape_of(rollout)}", contenders, setup)


def _nothing_to_share(name: str, model: Any, rollout: Rollout, setup: Setup) -> Case:
    contenders = [updates.packed(model, rollout, checkpointing) for checkpointing in (False, True)]
    contenders += [
        updates.stock(model, rollout, checkpointing, len(rollout.prompts)) for checkpointing in (False, True)
    ]
    case = _race(f"{name} on {_shape_of(rollout)}, with nothing to share", contenders, setup)
    speed_up = _speed_up(case)
    if speed_up:
        ratio = 1 / speed_up
        note_target(case, setup, "at most 1.03 times the stock model's time", f"{ratio:.2f} times", ratio <= 1.03)
    return case


def groups(setup: Setup) -> Iterator[Case]:
    harness.silence_transformers()
    prompt, response = (16, 2) if setup.quick else (2048, 256)
    for name in _DENSE:
        model = models.real(name, setup)
        case = _one_group(name, model, workloads.groups(1, prompt, response, size=16, sigma=0), setup)
        speed_up = _speed_up(case)
        if speed_up:
            note_target(case, setup, "4.5 times the stock model at its best", f"{speed_up:.2f} times", speed_up >= 4.5)
        yield case
        yield _nothing_to_share(name, model, workloads.strangers(2, prompt, response), setup)
        del model

    # Without flash-linear-attention, transformers' own recurrence is slow. So this batch is smaller.
    rollout = workloads.groups(1, prompt // 2, response, size=4, sigma=0)
    yield _one_group(_HYBRID, models.real(_HYBRID, setup), rollout, setup)


def parts(setup: Setup) -> Iterator[Case]:
    harness.silence_transformers()
    lengths = {"Qwen3-1.7B": (4096, 256), "Qwen2.5-7B": (1024, 64)}
    for name, (prompt, response) in lengths.items():
        model = models.real(name, setup)
        rollout = workloads.groups(1, *(32, 2) if setup.quick else (prompt, response), size=16, sigma=0)
        case = _race(f"{name} on {_shape_of(rollout)}", updates.beside_single_rows(model, rollout), setup)
        if len(case.timed) == len(case.results):
            ours, single_rows, _ = case.results
            speed_up = single_rows.median / ours.median
            memory = (ours.peak_bytes or 0) / (single_rows.peak_bytes or 1)
            target = "5 times one row at a time, in at most 1.15 times its memory"
            note_target(case, setup, target, f"{speed_up:.2f} times, in {memory:.2f}", speed_up >= 5 and memory <= 1.15)
        yield case
        del model


def long_rows(setup: Setup) -> Iterator[Case]:
    """Only the row's last tokens are trained, so that the stock model's logits do not decide the memory."""
    harness.silence_transformers()
    piece, trained = (16, 4) if setup.quick else (4096, 1024)
    for name, pieces in zip(_DENSE, (8, 6), strict=True):
        model = models.real(name, setup)
        rollout = workloads.strangers(1, pieces * piece - trained, trained)
        contenders = [
            updates.packed(model, rollout, True),
            updates.packed(model, rollout, True, f"packed in pieces of {piece:,}", max_layer_tokens=piece),
            updates.stock(model, rollout, True, 1),
        ]
        yield _race(f"{name} on one row of {pieces * piece:,} tokens", contenders, setup)
        del model, contenders
