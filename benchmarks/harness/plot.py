"""This module draws a file's cases as bars, beside that file."""

from matplotlib.figure import Figure

from .results import ResultsFile


def save_bars(results: ResultsFile) -> None:
    cases = [case for case in results.cases if case.timed]
    if not cases:
        return
    columns = min(len(cases), 2)
    rows = -(-len(cases) // columns)
    figure = Figure(figsize=(6.5 * columns, 2.6 * rows + 0.4), layout="constrained")
    figure.suptitle(f"Forward and backward on {results.environment['device']}, in ms")

    for number, case in enumerate(cases, 1):
        names = [result.name for result in case.timed]
        times = [1e3 * result.median for result in case.timed]
        colours = ["tab:blue" if name.startswith("tepo") else "silver" for name in names]
        labels = [f"{time:,.0f}" if time > 10 else f"{time:.2f}" for time in times]

        axes = figure.add_subplot(rows, columns, number)
        axes.bar_label(axes.barh(names, times, color=colours), labels, padding=2, fontsize=8)
        axes.set_title(case.title, fontsize=10)
        axes.margins(x=0.12)
        axes.invert_yaxis()
    figure.savefig(results.path.with_suffix(".png"), dpi=80)
