"""From verdicts to the results table. Problems are the unit: responses to one problem are not independent."""

import math
from statistics import fmean, stdev
from typing import Any

from ..errors import UserError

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


def mean_reward(rewards: list[list[float | None]], title: str) -> dict[str, Any]:
    """None stands for a response to which no reward function applies."""
    applying = [[reward for reward in row if reward is not None] for row in rewards]
    if not any(applying):
        raise UserError(f"The reward gave None for every response to {title}, which means that it does not apply.")
    means = [fmean(row) for row in applying if row]
    return {"problems": len(rewards), "samples": len(rewards[0]), "reward": _estimate(means), "pass_at": {}}


def measure(sets: dict[str, dict[str, Any]]) -> str:
    """Returns the key of the sets' main figure."""
    return "reward" if any("reward" in found for found in sets.values()) else "accuracy"


def summarise(sets: dict[str, dict[str, Any]]) -> Results:
    """Adds the plain mean over sets, and the mean weighted by responses, which is the one that fits the paper."""

    def average(weights: list[int]) -> dict[str, float | None]:
        parts = [
            (weight / sum(weights), found[measure(sets)]) for weight, found in zip(weights, sets.values(), strict=True)
        ]
        known = all(part["stderr"] is not None for _, part in parts)
        stderr = math.hypot(*(share * part["stderr"] for share, part in parts)) if known else None
        return {"mean": sum(share * part["mean"] for share, part in parts), "stderr": stderr}

    responses = [found["problems"] * found["samples"] for found in sets.values()]
    return {"sets": sets, "averages": {"Mean": average([1] * len(sets)), "Weighted": average(responses)}}


def shown(estimate: dict[str, float | None] | None, kind: str = "accuracy") -> str:
    """An accuracy is shown in per cent, and a reward as it is."""
    if estimate is None:
        return "-"
    values = [value for value in (estimate["mean"], estimate["stderr"]) if value is not None]
    return " +/- ".join(f"{value:.3f}" if kind == "reward" else f"{100 * value:.2f}" for value in values)


def table(results: Results) -> str:
    sets, averages = results["sets"].values(), results["averages"]
    kind = measure(results["sets"])
    estimates = [*(found[kind] for found in sets), *averages.values()]
    rows = [["", *results["sets"], *averages], [kind, *(shown(estimate, kind) for estimate in estimates)]]
    for k in sorted({k for found in sets for k in found["pass_at"]}, key=int):
        rows.append([f"pass@{k}", *(shown(found["pass_at"].get(k)) for found in sets), "", ""])
    for name in sorted({name for found in sets for name in found.get("fields", ())}):
        means = [found["fields"].get(name) for found in sets]
        rows.append([name, *("-" if mean is None else f"{mean:.3f}" for mean in means), "", ""])
    for count in ("problems", "samples", "truncated", "capped"):
        rows.append([count, *(f"{found[count]:,}" for found in sets), "", ""])

    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    unit = "Mean reward" if kind == "reward" else "Per cent"
    return "\n".join([*lines, f"{unit}, +/- one standard error over problems. Weighted is by responses."])
