"""This module holds the one format of results, and turns a case into a table."""

import dataclasses
import importlib.metadata
import json
import os
import platform
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

import tepo_kernels

FORMAT = 3
_PACKAGES = ("torch", "triton", "transformers", "liger-kernel", "trl", "deepspeed", "verl", "fla-core")


@dataclasses.dataclass
class Result:
    """Holds what was measured of one contender."""

    name: str
    seconds: list[float] = dataclasses.field(default_factory=list)  # of each turn
    peak_bytes: int | None = None
    figures: dict[str, Any] = dataclasses.field(default_factory=dict)  # by the titles of their columns
    absence: str | None = None  # why it does not run here
    problem: str | None = None  # what is wrong with its result

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def ratios_to(self, other: "Result") -> list[float]:
        """Returns its time over the other's, for each turn."""
        return [own / others for own, others in zip(self.seconds, other.seconds, strict=False)]


@dataclasses.dataclass
class Case:
    """Holds the results of the contenders that ran on one input."""

    title: str
    results: list[Result] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    problem: str | None = None  # why it did not finish
    section: str | None = None  # the part of a report that it belongs to

    def __getitem__(self, name: str) -> Result:
        return next(result for result in self.results if result.name == name)

    @property
    def timed(self) -> list[Result]:
        return [result for result in self.results if result.seconds]

    @property
    def problems(self) -> list[str]:
        of_results = [f"{result.name} {result.problem}" for result in self.results if result.problem]
        return [self.problem, *of_results] if self.problem else of_results


def _name_of(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(": ")[2]
    return platform.machine()


def environment(device: torch.device) -> dict[str, Any]:
    versions = {"tepo-kernels": tepo_kernels.__version__}
    for package in _PACKAGES:
        for distribution in importlib.metadata.distributions(name=package):
            versions.setdefault(package, distribution.version)
    return {
        "device": _name_of(device),
        "cpu_capability": torch.backends.cpu.get_cpu_capability(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "python": platform.python_version(),
        "versions": versions,
    }


@dataclasses.dataclass
class ResultsFile:
    """Stands for one JSON file of cases. It is written whole after each case, so a failure loses none."""

    path: Path
    environment: dict[str, Any]
    settings: dict[str, Any]
    cases: list[Case] = dataclasses.field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "ResultsFile":
        record = json.loads(path.read_text())
        cases = []
        for case in record["cases"]:
            results = [Result(**result) for result in case.pop("results")]
            cases.append(Case(results=results, **case))
        return cls(path, record["environment"], record["settings"], cases)

    @classmethod
    def open(cls, path: Path, device: torch.device, **settings: Any) -> "ResultsFile":
        """Keeps the file's cases if they come from the same machine, versions and settings.

        So a long benchmark can be run a part at a time.
        """
        new = cls(path, environment(device), settings)
        if path.exists() and json.loads(path.read_text()).get("format") == FORMAT:
            stored = cls.read(path)
            if (stored.environment, stored.settings) == (new.environment, new.settings):
                return stored
        return new

    def __getitem__(self, title: str) -> Case:
        return next(case for case in self.cases if case.title == title)

    def add(self, case: Case) -> None:
        """Saves the case, in the place of any earlier one with its title."""
        self.cases = [each for each in self.cases if (each.section, each.title) != (case.section, case.title)]
        self.cases.append(case)
        self.save()

    def save(self) -> None:
        record = {"format": FORMAT, "environment": self.environment, "settings": self.settings}
        record["cases"] = [dataclasses.asdict(case) for case in self.cases]
        self.path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = self.path.with_name(f"{self.path.name}.partial")
        unfinished.write_text(json.dumps(record) + "\n")
        unfinished.replace(self.path)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown_table(rows: Sequence[dict[str, Any]]) -> str:
    """Returns a table with a column for each key that has a value in some row. It reads well in a terminal too."""
    titles = list(dict.fromkeys(title for row in rows for title, value in row.items() if value is not None))
    lines = [titles]
    for row in rows:
        lines.append([_cell(row.get(title)) for title in titles])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _row_of(result: Result, first_timed: Result | None) -> dict[str, Any]:
    row: dict[str, Any] = {"": result.name}
    if result.seconds and first_timed is not None:
        ratios = result.ratios_to(first_timed)
        row["Milliseconds"] = 1e3 * result.median
        row["Time over the first"] = f"{statistics.median(ratios):.2f}"
        row["Range"] = f"{min(ratios):.2f} to {max(ratios):.2f}"
    row["Peak MiB"] = None if result.peak_bytes is None else round(result.peak_bytes / 2**20)
    return row | result.figures


def as_markdown(case: Case) -> str:
    """Returns the case's title, its table, and a line for whatever else the reader must know."""
    first_timed = next(iter(case.timed), None)
    rows = [_row_of(result, first_timed) for result in case.results if result.absence is None]
    remarks = [f"- {note}" for note in case.notes]
    for result in case.results:
        if result.absence is not None:
            remarks.append(f"- {result.name} does not run here: `{result.absence}`")
    remarks += [f"- **Problem:** {problem}" for problem in case.problems]

    parts = [f"### {case.title}", markdown_table(rows) if rows else "", "\n".join(remarks)]
    return "\n\n".join(filter(None, parts))
