"""This module checks that contenders agree, and then times them in turns."""

import dataclasses
import functools
import gc
import random
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from tepo_kernels._check.memory import watch_memory

from .command import Setup
from .results import Case, Result

# This is several times the largest L2 cache of any GPU so far.
_BYTES_THAT_FLUSH_A_CACHE = 512 << 20

# Together these move 40 GiB, which should outlast the host's work for one run.
_FLUSHES_AHEAD_OF_A_RUN = 40

# A whole gradient would not fit beside the next contender's, so only about this many of its numbers are compared.
_NUMBERS_COMPARED = 1 << 22

# Advantages of order 1 may cancel in the loss, so its error is absolute. The bound allows a softmax in bf16.
_LOSS_TOLERANCE = 0.01
_GRADIENT_TOLERANCES = {torch.float32: 1e-3, torch.bfloat16: 0.05}


class Outcome(NamedTuple):
    """A run returns this if it is to be compared with the other contenders' runs."""

    gradient: Tensor
    loss: Tensor | None = None


class Measurement(NamedTuple):
    seconds: float
    peak_bytes: int | None
    figures: dict[str, Any] | None = None


@dataclasses.dataclass
class Contender:
    name: str
    run: Callable[[], Any]
    reset: Callable[[], Any] = lambda: None  # It comes before each run, and is not timed.
    is_a_peer: bool = False  # A peer that cannot run is left out. If one of ours cannot, the benchmark fails.
    figures: dict[str, Any] = dataclasses.field(default_factory=dict)


def flush_the_cache(device: torch.device) -> None:
    """Pushes what earlier work left in a GPU's cache out of it. A read goes last, so no write is left pending."""
    torch.zeros(_BYTES_THAT_FLUSH_A_CACHE // 4, dtype=torch.float32, device=device).sum()


def measure(run: Callable[[], Any], device: torch.device, with_memory: bool = True) -> Measurement:
    """Times one run, from the host's first step to the end of the device's work.

    Watching a CPU's memory gives its free pages back first, so such a run has more page faults.
    """
    synchronize = torch.get_device_module(device).synchronize
    if device.type != "cpu":
        flush_the_cache(device)
    synchronize(device)

    peak = watch_memory(device) if with_memory else lambda: None
    began = time.perf_counter()
    run()
    synchronize(device)
    return Measurement(time.perf_counter() - began, peak())


def _queued_milliseconds(contender: Contender, device: torch.device) -> float:
    """Times a run behind other work, as in a training step. The host's time then counts only after a wait."""
    contender.reset()
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    for _ in range(_FLUSHES_AHEAD_OF_A_RUN):
        flush_the_cache(device)
    start.record()
    contender.run()
    end.record()
    end.synchronize()
    return start.elapsed_time(end)


def add_queued_times(case: Case, contenders: list[Contender], setup: Setup) -> None:
    """Gives each contender that was timed on a GPU one more figure."""
    names = {result.name for result in case.timed}
    times: dict[str, list[float]] = {}
    for contender in contenders * setup.repeats if setup.device.type == "cuda" else ():
        if contender.name in names:
            times.setdefault(contender.name, []).append(_queued_milliseconds(contender, setup.device))
    for name, own in times.items():
        case[name].figures["Queued, ms"] = statistics.median(own)


def _in_one_line(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:120]}"


def _record_a_turn(result: Result, take_a_turn: Callable[[int], Measurement], turn: int) -> None:
    """A contender that only just fitted in its first run may not fit again. The others then go on without it."""
    try:
        seconds, peak_bytes, figures = take_a_turn(turn)
    except torch.OutOfMemoryError as error:
        result.absence = _in_one_line(error)
        result.seconds.clear()
        return
    result.seconds.append(seconds)
    result.figures.update(figures or {})
    if peak_bytes is not None:
        result.peak_bytes = max(peak_bytes, result.peak_bytes or 0)


def take_turns(title: str, turns: list[tuple[Result, Callable[[int], Measurement]]], repeats: int) -> None:
    """Fills each result from its function, which takes the number of the turn.

    Each turn has a new order, since a contender inherits the caches and the free pages of the one before it.
    """
    with tqdm(desc=title, total=len(turns) * repeats, leave=False, disable=None) as progress:
        for turn in range(repeats):
            for result, take_a_turn in random.Random(turn).sample(turns, len(turns)):
                progress.set_postfix_str(result.name)
                if result.absence is None:
                    _record_a_turn(result, take_a_turn, turn)
                progress.update()


def _sample_of(outcome: Outcome) -> Outcome:
    rows = outcome.gradient.detach().flatten(0, -2) if outcome.gradient.dim() > 1 else outcome.gradient.detach()
    step = max(rows.numel() // _NUMBERS_COMPARED, 1)
    loss = None if outcome.loss is None else outcome.loss.detach().float()
    return Outcome(rows[::step].to(torch.float32, copy=True), loss)


def _disagreement(outcome: Outcome, first: Outcome, tolerance: float) -> str | None:
    error = float((outcome.gradient - first.gradient).norm() / first.gradient.norm())
    if not error < tolerance:
        return f"disagrees: its gradient is off by {error:.2g} of the first contender's."
    if outcome.loss is not None and first.loss is not None and not (outcome.loss - first.loss).abs() < _LOSS_TOLERANCE:
        return f"disagrees: its loss is {outcome.loss:.4g}, and the first contender's is {first.loss:.4g}."
    return None


def _first_run(contender: Contender, result: Result) -> Outcome | None:
    """This run compiles and warms up. If the contender cannot run here, the result says why."""
    contender.reset()
    try:
        outcome = contender.run()
    except Exception as error:
        if not contender.is_a_peer and not isinstance(error, torch.OutOfMemoryError):
            raise
        result.absence = _in_one_line(error)
        return None
    return _sample_of(outcome) if isinstance(outcome, Outcome) else None


def _timed_turn(contender: Contender, device: torch.device, turn: int) -> Measurement:
    contender.reset()
    return measure(contender.run, device, with_memory=turn == 0)


def race(title: str, contenders: list[Contender], setup: Setup, tolerance: float | None = None) -> Case:
    """Compares each contender with the first that has an outcome, and then times all that can run.

    `tolerance` bounds the relative error of a gradient, and by default follows the dtype. A contender that exceeds it
    is marked, and is still timed.
    """
    tolerance = tolerance or _GRADIENT_TOLERANCES[setup.dtype]
    case = Case(title)
    first = None
    turns = []
    for contender in tqdm(contenders, title, leave=False, disable=None):
        result = Result(contender.name, figures=contender.figures)
        case.results.append(result)
        outcome = _first_run(contender, result)
        if result.absence is not None:
            gc.collect()  # The error's frames may still hold the tensors of the failed run.
            continue
        turns.append((result, functools.partial(_timed_turn, contender, setup.device)))
        if outcome is not None:
            first = first or outcome
            result.problem = _disagreement(outcome, first, tolerance)

    take_turns(title, turns, setup.repeats)
    return case
