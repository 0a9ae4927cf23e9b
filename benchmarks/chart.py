"""Draws the README's chart from the stored results of bench_train.py and bench_images.py."""

from pathlib import Path
from typing import NamedTuple

from harness import ResultsFile
from matplotlib.figure import Figure

RESULTS = Path(__file__).parent / "results"


class Workload(NamedTuple):
    label: str
    file: str
    case: str
    ours: str  # the contender that stands for us


WORKLOADS = [
    Workload("Groups of 8, 40% unanimous", "train.json", "40% of the groups unanimous", "PackedGRPOTrainer, 4 rows"),
    Workload("The same behind a long prefix", "train.json", "the same behind a prefix", "PackedGRPOTrainer, 4 rows"),
    Workload("An image in each prompt", "images.json", "LLaVA in TRL", "PackedGRPOTrainer, 4 rows"),
    Workload("The paper's long responses", "train.json", "the paper's workload", "PackedGRPOTrainer, 1 rows"),
]


class Bar(NamedTuple):
    seconds: float
    peak_mib: float


def ours_and_trls(workload: Workload) -> tuple[Bar, Bar]:
    """TRL is shown at its fastest micro-batch size."""
    case = ResultsFile.read(RESULTS / workload.file)[workload.case]
    results = {result.name: Bar(result.median, result.peak_bytes / 2**20) for result in case.results}
    return results[workload.ours], min(result for name, result in results.items() if name.startswith("GRPOTrainer"))


def main() -> None:
    ours, trls = zip(*map(ours_and_trls, WORKLOADS), strict=True)
    figure = Figure(figsize=(8, 3), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2, sharey=True)

    for name, results, shift, colour in (("GRPOTrainer", trls, -0.2, "silver"), ("PackedGRPOTrainer", ours, 0.2, "C0")):
        places = [row + shift for row in range(len(WORKLOADS))]
        bars = time_axes.barh(places, [result.seconds for result in results], 0.4, color=colour, label=name)
        time_axes.bar_label(bars, fmt="%.1f", padding=2)
        bars = memory_axes.barh(places, [result.peak_mib for result in results], 0.4, color=colour)
        memory_axes.bar_label(bars, fmt="{:,.0f}", padding=2)

    for axes, title in ((time_axes, "Seconds, on two CPU cores"), (memory_axes, "Peak memory, in MiB")):
        axes.set_title(title, fontsize=11)
        axes.set_xticks([])
        axes.margins(x=0.18)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    time_axes.set_yticks(range(len(WORKLOADS)), [workload.label for workload in WORKLOADS])
    time_axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(RESULTS / "updates.png", dpi=100)


if __name__ == "__main__":
    main()
