"""One self-contained HTML page that compares training runs and evaluations."""

import base64
import io
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from . import migrations, recipes, storage
from .errors import UserError
from .evaluation import folder as evaluation
from .evaluation.records import Results
from .evaluation.scores import measure, shown

CURVES = {
    "reward": "Reward",
    "eval/accuracy": "Held-out accuracy",
    "eval/reward": "Held-out reward",
    "entropy": "Entropy",
    "clip_fraction": "Clip fraction",
    "grad_norm": "Gradient norm",
    "response_length": "Response length",
}
SAMPLES_SHOWN = 4  # from each end of a run


class Run(NamedTuple):
    name: str
    recipe: dict[str, Any]
    metrics: list[dict[str, Any]]
    results: Results | None
    samples: list[dict[str, Any]]

    def curve(self, key: str) -> dict[int, float]:
        return {row["step"]: row[key] for row in self.metrics if key in row}

    @property
    def measure(self) -> str:
        if self.results:
            return measure(self.results["sets"])
        return "reward" if self.recipe.get("reward") else "accuracy"


def _reward(response: dict[str, Any]) -> float:
    return float(response.get("correct") or response.get("reward") or 0)


def _read(path: Path) -> Run:
    if (path / evaluation.RESULTS).is_file():
        samples = [
            {**row, "label": entry["title"], "response": first["text"], "reward": _reward(first)}
            for entry in storage.read_json(path / evaluation.PLAN)["data"]
            for row in storage.read_rows(evaluation.responses_file(path, entry))[:1]
            for first in row["responses"][:1]
        ]
        return Run(str(path), {}, [], evaluation.read_results(path), samples)
    if not (path / "metrics.jsonl").is_file():
        raise UserError(f"{path} has neither a run's metrics.jsonl nor a finished evaluation's {evaluation.RESULTS}.")
    recipe = recipes.read(path / "recipe.yaml")
    samples = [{**row, "label": f"Step {row['step']}"} for row in storage.read_rows(path / "samples.jsonl")]
    samples[SAMPLES_SHOWN:-SAMPLES_SHOWN] = []
    metrics = storage.read_rows(path / "metrics.jsonl")
    if recipe.get("reward"):
        metrics = list(map(migrations.metrics_of_an_own_reward, metrics))
    return Run(str(path), recipe, metrics, None, samples)


def _colours(count: int) -> list[str]:
    palette = matplotlib.colormaps["tab10"] if count <= 10 else matplotlib.colormaps["turbo"].resampled(count)
    return [matplotlib.colors.to_hex(palette(index)) for index in range(count)]


def _plot(runs: list[Run], key: str) -> str:
    figure = Figure(figsize=(4.2, 2.7), layout="constrained")
    axes = figure.add_subplot(xlabel="step")
    for run, colour in zip(runs, _colours(len(runs)), strict=True):
        curve = run.curve(key)
        axes.plot(list(curve), list(curve.values()), color=colour, marker="." if len(curve) < 20 else "")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.savefig(image := io.BytesIO(), format="svg")
    return base64.b64encode(image.getvalue()).decode()


def write(folders: list[Path], output: Path) -> None:
    if output.exists() and b'content="tepo report"' not in output.read_bytes()[:1000]:
        raise UserError(f"{output} exists and is not a report; choose another --output.")
    runs = list(map(_read, folders))
    trained, evaluated = [run for run in runs if not run.results], [run for run in runs if run.results]
    template = jinja2.Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8"), autoescape=True)
    page = template.render(
        runs=runs,
        trained=list(zip(trained, _colours(len(trained)), strict=True)),
        evaluated=evaluated,
        sets=list(dict.fromkeys(title for run in runs if run.results for title in run.results["sets"])),
        plots={title: _plot(trained, key) for key, title in CURVES.items() if any(run.curve(key) for run in trained)},
        shown=lambda estimate, kind: shown(estimate, kind).replace("+/-", "±"),
    )
    output.parent.mkdir(parents=True, exist_ok=True)
    storage.write_text(output, page.encode(errors="replace").decode())
