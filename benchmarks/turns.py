"""Contenders that take turns, and the table of their ratios."""

import argparse
import json
import random
import statistics
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import harness

from tepo_kernels._check.memory import watch_memory

Timings = dict[str, list[tuple[float, int | None]]]  # each contender's seconds and peak bytes; the first is ours
Cases = Iterator[tuple[str, Timings]]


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


def show_and_save(cases: Iterable[tuple[str, Timings]], args: argparse.Namespace, **settings: Any) -> None:
    """Prints each case as it ends, and writes it to `args.output`.

    The file keeps its other cases if they come from the same machine, versions and settings. So a long benchmark can be
    run a part at a time.
    """
    conditions = {"format": 2, **harness.environment(args.device), **settings}
    stored = json.loads(args.output.read_text()) if args.output.exists() else {}
    saved_cases = stored.pop("cases", {})
    if stored != conditions:
        saved_cases = {}

    args.output.parent.mkdir(parents=True, exist_ok=True)
    for title, found in cases:
        show(title, found)
        saved_cases[title] = found
        args.output.write_text(json.dumps(conditions | {"cases": saved_cases}) + "\n")
