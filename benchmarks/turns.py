"""Contenders that take turns, and the table of their ratios."""

import argparse
import random
import statistics
from collections.abc import Callable
from typing import Any

import harness

from tepo_kernels._check.memory import watch_memory

Timings = dict[str, list[tuple[float, int | None]]]  # each contender's seconds and peak bytes; the first is ours


def interleaved(runs: dict[str, Callable[[], Any]], args: argparse.Namespace) -> Timings:
    """A first turn is not timed. It finds the memory, for which free pages are given back."""
    peaks, found = {}, {name: list[float]() for name in runs}
    for name, run in runs.items():
        peak = watch_memory(args.device)
        run()
        peaks[name] = peak()
    for repeat in range(args.repeats):
        for name in random.Random(repeat).sample(list(runs), len(runs)):
            found[name].append(harness.seconds(runs[name], args.device))
    return {name: [(seconds, peaks[name]) for seconds in found[name]] for name in runs}


def show(title: str, found: Timings) -> None:
    print(f"\n{title}\n{'':52}{'seconds':>9}{'range':>18}{'time x':>8}{'range':>16}{'peak MiB':>10}")
    ours = [seconds for seconds, _ in next(iter(found.values()))]
    for name, turns in found.items():
        seconds, peak = [turn[0] for turn in turns], max(turn[1] or 0 for turn in turns) / 2**20
        ratios = [theirs / mine for theirs, mine in zip(seconds, ours, strict=False)]
        times = f"{statistics.median(seconds):>9.2f}{f'{min(seconds):.2f} to {max(seconds):.2f}':>18}"
        gains = f"{statistics.median(ratios):>8.2f}{f'{min(ratios):.2f} to {max(ratios):.2f}':>16}"
        print(f"{name:52}{times}{gains}{peak:>10,.0f}", flush=True)
