"""Draws the README's chart from the stored results of bench_train.py."""

from pathlib import Path
from typing import NamedTuple

from harness import ResultsFile
from matplotlib.figure import Figure

RESULTS = Path(__file__).parent / "results"

OURS = "PackedGRPOTrainer, 1 rows"
THEIRS = "GRPOTrainer, 1 rows"
LABELS = {
    "40% of the groups unanimous": "Groups of 8, 40% unanimous",
    "the same behind a prefix": "The same behind a long prefix",
    "long prompts and short responses": "Long prompts, short responses",
    "the paper's workload": "The paper's long responses",
}


class Bar(NamedTuple):
    seconds: float
    peak_mib: float


def ours_and_trls(title: str) -> list[Bar]:
    case = ResultsFile.read(RESULTS / "updates.json")[title]
    return [Bar(case[name].median, case[name].peak_bytes / 2**20) for name in (OURS, THEIRS)]


def main() -> None:
    ours, trls = zip(*map(ours_and_trls, LABELS), strict=True)
    figure = Figure(figsize=(8, 3), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2, sharey=True)

    for name, results, shift, colour in (("GRPOTrainer", trls, -0.2, "silver"), ("PackedGRPOTrainer", ours, 0.2, "C0")):
        places = [row + shift for row in range(len(LABELS))]
        bars = time_axes.barh(places, [result.seconds for result in results], 0.4, color=colour, label=name)
        time_axes.bar_label(bars, fmt="%.1f", padding=2)
        bars = memory_axes.barh(places, [result.peak_mib for result in results], 0.4, color=colour)
        memory_axes.bar_label(bars, fmt="{:,.0f}", padding=2)

    for axes, title in ((time_axes, "Seconds, on two CPU cores"), (memory_axes, "Peak memory, in MiB")):
        axes.set_title(title, fontsize=11)
        axes.set_xticks([])
        axes.margins(x=0.18)
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    time_axes.set_yticks(range(len(LABELS)), LABELS.values())
    time_axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(RESULTS / "updates.png", dpi=100)


if __name__ == "__main__":
    main()
