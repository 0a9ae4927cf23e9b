"""From verdicts to the results table. Problems are the unit: responses to one problem are not independent."""

import math
from statistics import fmean, stdev
from typing import Any

Results = dict[str, Any]


def pass_at(k: int, right: int, samples: int) -> float:
    """The unbiased estimate of the chance that any of k responses is right."""
    return 1 - math.comb(samples - right, k) / math.comb(samples, k)


def _estimate(values: list[float]) -> dict[str, float | None]:
    return {"mean": fmean(values), "stderr": stdev(values) / len(values) ** 0.5 if len(values) > 1 else None}


def score(verdicts: list[list[bool]]) -> dict[str, Any]:
    samples = len(verdicts[0])
    ks = sorted({k for k in (8, samples) if 1 < k <= samples})
    return {
        "problems": len(verdicts),
        "samples": samples,
        "accuracy": _estimate(list(map(fmean, verdicts))),
        "pass_at": {str(k): _estimate([pass_at(k, sum(row), samples) for row in verdicts]) for k in ks},
    }


def summarise(sets: dict[str, dict[str, Any]]) -> Results:
    """Adds the plain mean over sets, and the mean weighted by responses, which is the one that fits the paper."""

    def average(weights: list[int]) -> dict[str, float | None]:
        parts = [
            (weight / sum(weights), found["accuracy"]) for weight, found in zip(weights, sets.values(), strict=True)
        ]
        known = all(part["stderr"] is not None for _, part in parts)
        stderr = math.hypot(*(share * part["stderr"] for share, part in parts)) if known else None
        return {"mean": sum(share * part["mean"] for share, part in parts), "stderr": stderr}

    responses = [found["problems"] * found["samples"] for found in sets.values()]
    return {"sets": sets, "averages": {"Mean": average([1] * len(sets)), "Weighted": average(responses)}}


def percent(estimate: dict[str, float | None] | None) -> str:
    if estimate is None:
        return "-"
    return " +/- ".join(f"{100 * value:.2f}" for value in (estimate["mean"], estimate["stderr"]) if value is not None)


def table(results: Results) -> str:
    sets, averages = results["sets"].values(), results["averages"]
    rows = [["", *results["sets"], *averages]]
    rows.append(["accuracy", *(percent(found["accuracy"]) for found in sets), *map(percent, averages.values())])
    for k in sorted({k for found in sets for k in found["pass_at"]}, key=int):
        rows.append([f"pass@{k}", *(percent(found["pass_at"].get(k)) for found in sets), "", ""])
    for count in ("problems", "samples", "truncated", "capped"):
        rows.append([count, *(f"{found[count]:,}" for found in sets), "", ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join([*lines, "Per cent, +/- one standard error over problems. Weighted is by responses."])
