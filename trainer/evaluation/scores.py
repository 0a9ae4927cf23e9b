"""This module turns verdicts into the table of results.

Problems are the unit, since the responses to one problem are not independent.
"""

import math
from statistics import fmean, stdev
from typing import Final, Literal

from ..errors import UserError
from .records import Estimate, Results, SavedGroup, SetResult

Measure = Literal["accuracy", "reward"]

_COUNTS: Final = ("problems", "samples", "truncated", "capped")


def pass_at(k: int, right: int, samples: int) -> float:
    """Returns the unbiased estimate of the chance that any of k responses is right."""
    return 1 - math.comb(samples - right, k) / math.comb(samples, k)


def _estimate(values: list[float]) -> Estimate:
    stderr = stdev(values) / len(values) ** 0.5 if len(values) > 1 else None
    return Estimate(mean=fmean(values), stderr=stderr)


def accuracy(verdicts: list[list[bool]]) -> SetResult:
    """Takes the verdicts on each problem's responses."""
    samples = len(verdicts[0])
    passes = {}
    for k in sorted({8, samples}):
        if 1 < k <= samples:
            passes[str(k)] = _estimate([pass_at(k, sum(row), samples) for row in verdicts])
    mean = _estimate(list(map(fmean, verdicts)))
    return SetResult(problems=len(verdicts), samples=samples, accuracy=mean, pass_at=passes)


def mean_reward(groups: list[SavedGroup], title: str) -> SetResult:
    means = []
    for group in groups:
        rewards = [response["reward"] for response in group["responses"] if response["reward"] is not None]
        if rewards:
            means.append(fmean(rewards))
    if not means:
        raise UserError(f"The reward gave None for every response to {title}, which means that it does not apply.")
    return SetResult(problems=len(groups), samples=len(groups[0]["responses"]), reward=_estimate(means), pass_at={})


def measure(sets: dict[str, SetResult]) -> Measure:
    """Returns the key of the sets' main figure."""
    return "reward" if any("reward" in result for result in sets.values()) else "accuracy"


def _weighted_mean(estimates: list[Estimate], weights: list[int]) -> Estimate:
    mean = 0.0
    errors = []
    for estimate, weight in zip(estimates, weights, strict=True):
        share = weight / sum(weights)
        mean += share * estimate["mean"]
        if estimate["stderr"] is not None:
            errors.append(share * estimate["stderr"])
    return Estimate(mean=mean, stderr=math.hypot(*errors) if len(errors) == len(estimates) else None)


def averages(sets: dict[str, SetResult]) -> dict[str, Estimate]:
    """Returns the plain mean over sets, and the mean weighted by responses, which is the one that fits the paper."""
    estimates = [result[measure(sets)] for result in sets.values()]
    responses = [result["problems"] * result["samples"] for result in sets.values()]
    return {"Mean": _weighted_mean(estimates, [1] * len(sets)), "Weighted": _weighted_mean(estimates, responses)}


def shown(estimate: Estimate | None, kind: Measure = "accuracy") -> str:
    """An accuracy is shown in per cent, and a reward as it is."""
    if estimate is None:
        return "-"
    values = [value for value in (estimate["mean"], estimate["stderr"]) if value is not None]
    return " +/- ".join(f"{value:.3f}" if kind == "reward" else f"{100 * value:.2f}" for value in values)


def _column(result: SetResult, kind: Measure) -> dict[str, str]:
    """Returns one set's cells, by the names of their rows."""
    cells: dict[str, str] = {kind: shown(result[kind], kind)}
    cells |= {f"pass@{k}": shown(estimate) for k, estimate in result["pass_at"].items()}
    cells |= {name: f"{mean:.3f}" for name, mean in result.get("fields", {}).items()}
    return cells | {count: f"{result[count]:,}" for count in _COUNTS}


def _names_of_the_rows(sets: list[SetResult], kind: Measure) -> list[str]:
    ks: set[str] = set()
    fields: set[str] = set()
    for result in sets:
        ks.update(result["pass_at"])
        fields.update(result.get("fields", ()))
    return [kind, *(f"pass@{k}" for k in sorted(ks, key=int)), *sorted(fields), *_COUNTS]


def table(results: Results) -> str:
    kind = measure(results["sets"])
    names = _names_of_the_rows(list(results["sets"].values()), kind)
    columns = [["", *names]]
    for title, result in results["sets"].items():
        cells = _column(result, kind)
        columns.append([title, *(cells.get(name, "-") for name in names)])
    for title, average in results["averages"].items():
        columns.append([title, shown(average, kind)] + [""] * (len(names) - 1))

    widths = [max(map(len, column)) for column in columns]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in zip(*columns, strict=True)]
    unit = "Mean reward" if kind == "reward" else "Per cent"
    return "\n".join([*lines, f"{unit}, +/- one standard error over problems. Weighted is by responses."])
