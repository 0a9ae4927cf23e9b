"""What the benchmarks share: batches, interleaved timing, peak memory, and the table, JSON and plot they leave."""

import argparse
import dataclasses
import importlib.metadata
import json
import os
import platform
import random
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor
from tqdm import tqdm

from tepo_kernels._check.memory import watch_memory

DTYPES = {"bf16": torch.bfloat16, "fp32": torch.float32}
PACKAGES = ("tepo-kernels", "torch", "triton", "liger-kernel", "trl", "transformers", "deepspeed")


@dataclasses.dataclass
class Contender:
    name: str
    run: Callable[[], Any]  # forward and backward: gives (loss, a gradient), or None if it is only a floor
    reset: Callable[[], Any] = lambda: None  # untimed, before each run


@dataclasses.dataclass
class Result:
    name: str
    seconds: list[float]
    peak_bytes: int | None

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--quick", action="store_true", help="one small case")
    found.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    found.add_argument("--repeats", type=int, default=5)
    found.add_argument("--output", type=Path, default=Path("runs", f"{name}.json"), help="a plot goes beside it")
    return found


def free_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    limit = Path("/sys/fs/cgroup/memory.max")  # a container's share may be far below the machine's
    quota = limit.read_text().strip() if limit.exists() else ""
    return min(psutil.virtual_memory().available, int(quota) if quota.isdigit() else sys.maxsize)


def rollout(logp: Tensor, ragged: bool, dead_share: float) -> tuple[Tensor, Tensor, Tensor]:
    """old_logp, adv and mask. Ragged lengths run evenly from an eighth of the width to all of it."""
    batch, length = logp.shape
    order = torch.arange(batch, device=logp.device)
    lengths = torch.linspace(length / 8 if ragged else length, length, batch, device=logp.device).ceil()
    dead = ((order + 1) * dead_share).floor() > (order * dead_share).floor()
    adv = torch.where(order % 3 == 0, 1.0, -0.5).masked_fill(dead, 0)
    return logp + 0.05 * torch.randn_like(logp), adv, torch.arange(length, device=logp.device) < lengths[:, None]


def seconds(run: Callable[[], Any], device: torch.device) -> float:
    if device.type == "cuda":
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        torch.cuda.synchronize(device)
        start.record()
        run()
        end.record()
        end.synchronize()
        return start.elapsed_time(end) / 1e3
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def _fingerprint(loss: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """The loss and some hundred rows of the gradient: all of it would not fit beside the next contender's."""
    rows = grad.flatten(0, -2)
    return loss.detach().float(), rows[:: max(len(rows) // 100, 1)].to(torch.float32, copy=True)


def race(title: str, contenders: list[Contender], device: torch.device, repeats: int) -> list[Result]:
    """Checks that all agree with the first, then times them in turns. A peer that fails is reported and dropped."""
    running, truth = [], None
    progress = tqdm(desc=title, total=len(contenders) * (repeats + 1), leave=False, disable=None)
    for contender in contenders:
        progress.set_postfix_str(contender.name)
        contender.reset()
        try:
            outcome = contender.run()
        except Exception as error:
            if contender.name.startswith("tepo"):
                raise
            tqdm.write(f"{contender.name} does not run here: {type(error).__name__}: {str(error).strip()[:120]}")
            continue
        if outcome is not None:
            outcome = _fingerprint(*outcome)
            truth = truth or outcome
            # Advantages of order 1 may cancel in the loss, so its error is absolute. Both bounds allow a bf16 softmax.
            errors = float((outcome[0] - truth[0]).abs()), float((outcome[1] - truth[1]).norm() / truth[1].norm())
            if not (errors[0] < 0.01 and errors[1] < 0.05):
                raise SystemExit(f"{contender.name} disagrees: loss and gradient are off by {errors}")
        running.append((contender, Result(contender.name, [], None)))
        progress.update()
    for turn in range(repeats):
        # In a new order each turn: a contender inherits the caches and free pages of the one before it.
        for contender, result in random.Random(turn).sample(running, len(running)):
            progress.set_postfix_str(contender.name)
            contender.reset()
            peak = watch_memory(device) if turn == 0 else None
            result.seconds.append(seconds(contender.run, device))
            result.peak_bytes = peak() if peak else result.peak_bytes
            progress.update()
    progress.close()
    return [result for _, result in running]


def show(title: str, results: list[Result], tokens: int, floor: str, moved_bytes: int | None = None) -> dict[str, Any]:
    """Prints one case's table, and returns its record. Times are against the first result."""
    floor_seconds = next(result.median for result in results if result.name == floor)
    print(f"\n{title}\n{'':36}{'ms':>10}{'time x':>8}{'tokens/s':>11}{'GB/s':>8}{'of floor':>10}{'peak MiB':>10}")
    for result in results:
        seconds = result.median
        speed = f"{moved_bytes / seconds / 1e9:.1f}" if moved_bytes else "-"
        peak = "-" if result.peak_bytes is None else f"{result.peak_bytes / 2**20:,.0f}"
        figures = f"{seconds * 1e3:>10,.2f}{seconds / results[0].median:>8.2f}{tokens / seconds:>11,.0f}{speed:>8}"
        print(f"{result.name:36}{figures}{floor_seconds / seconds:>10.0%}{peak:>10}", flush=True)
    return {"case": title, "tokens": tokens, "results": [dataclasses.asdict(result) for result in results]}


def environment(device: torch.device) -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    names = [line.split(": ")[1] for line in cpuinfo.splitlines() if line.startswith("model name")]
    installed = {found.name.replace("_", "-"): found.version for found in importlib.metadata.distributions()}
    return {
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else [*names, platform.machine()][0],
        "cpu_capability": torch.backends.cpu.get_cpu_capability(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "python": platform.python_version(),
        "versions": {package: installed.get(package) for package in PACKAGES},
    }


def save(path: Path, device: torch.device, cases: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    path.parent.mkdir(parents=True, exist_ok=True)
    record = {"format": 1, **environment(device), "cases": cases}
    path.write_text(json.dumps(record) + "\n")
    columns = min(len(cases), 2)
    rows = -(-len(cases) // columns)
    figure = Figure(figsize=(6.5 * columns, 2.6 * rows + 0.4), layout="constrained")
    figure.suptitle(f"Forward and backward on {record['device']}, in ms")
    for number, case in enumerate(cases, 1):
        axes, names = figure.add_subplot(rows, columns, number), [result["name"] for result in case["results"]]
        times = [1e3 * statistics.median(result["seconds"]) for result in case["results"]]
        bars = axes.barh(names, times, color=["tab:blue" if name.startswith("tepo") else "silver" for name in names])
        axes.bar_label(bars, [f"{t:,.0f}" if t > 10 else f"{t:.2f}" for t in times], padding=2, fontsize=8)
        axes.set_title(case["case"], fontsize=10)
        axes.margins(x=0.12)
        axes.invert_yaxis()
    figure.savefig(path.with_suffix(".png"), dpi=80)
    print(f"\nSaved {path} and {path.with_suffix('.png')}")
