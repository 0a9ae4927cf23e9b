"""This module writes one self-contained HTML page that compares training runs and evaluations."""

import base64
import io
import itertools
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from . import arguments, migrations, recipes, storage
from .errors import UserError
from .evaluation import folder as evaluation
from .evaluation import scores
from .evaluation.records import Estimate, Results
from .recipes import Recipe

CURVES = {
    "reward": "Reward",
    "eval/accuracy": "Held-out accuracy",
    "eval/reward": "Held-out reward",
    "entropy": "Entropy",
    "kl": "KL to the initial model",
    "clip_fraction": "Clip fraction",
    "grad_norm": "Gradient norm",
    "response_length": "Response length",
    "truncated_fraction": "Share of responses cut off",
    "dropped_groups": "Dropped groups",
    "seconds": "Seconds of a step",
    "memory/peak_gib": "Peak GiB on a rank",
}
_SAMPLES_SHOWN = 4  # from each end of a run


class ShownSample(NamedTuple):
    label: str
    prompt: str
    answer: str
    response: str
    reward: float


class Training(NamedTuple):
    name: str
    recipe: Recipe
    ending: str
    metrics: list[dict[str, float]]
    samples: list[ShownSample]

    def curve(self, key: str) -> dict[float, float]:
        """Returns the value at each step that has one."""
        return {row["step"]: row[key] for row in self.metrics if key in row}

    def values(self, key: str) -> list[float]:
        return list(self.curve(key).values())

    @property
    def measure(self) -> scores.Measure:
        return "reward" if self.recipe.reward else "accuracy"

    @property
    def duration(self) -> str:
        """Counts the steps and the evaluations, and not the time to start or to save."""
        minutes, seconds = divmod(round(sum(map(_seconds_in, self.metrics))), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


class Evaluation(NamedTuple):
    name: str
    results: Results
    samples: list[ShownSample]

    @property
    def measure(self) -> scores.Measure:
        return scores.measure(self.results["sets"])


def write(folders: list[Path], output: Path) -> None:
    if output.exists() and b'content="tepo report"' not in output.read_bytes()[:1000]:
        raise UserError(f"{output} exists and is not a report; choose another --output.")
    evaluations = [_read_an_evaluation(path) for path in folders if (path / evaluation.RESULTS).is_file()]
    trainings = [_read_a_training(path) for path in folders if not (path / evaluation.RESULTS).is_file()]
    plots = {title: _plot(trainings, key) for key, title in CURVES.items() if any(run.curve(key) for run in trainings)}

    template = jinja2.Template(Path(__file__).with_name("report.html").read_text(encoding="utf-8"), autoescape=True)
    page = template.render(
        trainings=trainings,
        colours=_colours(len(trainings)),
        plots=plots,
        evaluations=evaluations,
        sets=list(dict.fromkeys(itertools.chain(*(each.results["sets"] for each in evaluations)))),
        shown=_shown,
    )
    output.parent.mkdir(parents=True, exist_ok=True)
    storage.write_text(output, page.encode(errors="replace").decode())  # A response may end in half a character.


def _shown(estimate: Estimate | None, kind: scores.Measure) -> str:
    return scores.shown(estimate, kind).replace("+/-", "±")


def _seconds_in(row: dict[str, float]) -> float:
    return sum(value for name, value in row.items() if name.startswith("time/"))


def _ending_of(run: Path, recipe: Recipe, last_step: float) -> str:
    if (run / storage.ENDING).is_file():
        return str(storage.read_json(run / storage.ENDING)["ending"])
    if (run / "model").is_dir() and last_step >= recipe.steps:
        return "Finished."
    return "No end is recorded: it is running, or it was stopped."


def _read_a_training(run: Path) -> Training:
    if not (run / "metrics.jsonl").is_file():
        raise UserError(f"{run} has neither a run's metrics.jsonl nor a finished evaluation's {evaluation.RESULTS}.")
    recipe = arguments.build(Recipe, recipes.read_run(run))
    metrics = storage.read_rows(run / "metrics.jsonl")
    if recipe.reward:
        metrics = list(map(migrations.metrics_of_an_own_reward, metrics))
    for row in metrics[1:]:
        row["seconds"] = _seconds_in(row) - row.get("time/eval", 0)

    samples = []
    for row in storage.read_rows(run / "samples.jsonl"):
        samples.append(ShownSample(f"Step {row['step']}", row["prompt"], row["answer"], row["response"], row["reward"]))
    del samples[_SAMPLES_SHOWN:-_SAMPLES_SHOWN]
    return Training(str(run), recipe, _ending_of(run, recipe, metrics[-1]["step"] if metrics else 0), metrics, samples)


def _read_an_evaluation(folder: Path) -> Evaluation:
    samples = []
    for planned in evaluation.read_plan(folder)["data"]:
        group = evaluation.read_groups(folder, planned)[0]
        response = group["responses"][0]
        reward = float(response.get("correct") or response.get("reward") or 0)
        samples.append(ShownSample(planned["title"], group["prompt"], group["answer"], response["text"], reward))
    return Evaluation(str(folder), evaluation.read_results(folder), samples)


def _colours(count: int) -> list[str]:
    palette = matplotlib.colormaps["tab10"] if count <= 10 else matplotlib.colormaps["turbo"].resampled(count)
    return [matplotlib.colors.to_hex(palette(index)) for index in range(count)]


def _plot(runs: list[Training], key: str) -> str:
    """Returns an SVG image in base 64."""
    figure = Figure(figsize=(4.2, 2.7), layout="constrained")
    axes = figure.add_subplot(xlabel="step")
    for run, colour in zip(runs, _colours(len(runs)), strict=True):
        curve = run.curve(key)
        axes.plot(list(curve), list(curve.values()), color=colour, marker="." if len(curve) < 20 else "")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)

    image = io.BytesIO()
    figure.savefig(image, format="svg")
    return base64.b64encode(image.getvalue()).decode()
