"""Trains the paper's nine methods on the built-in task, from one start and on one budget. Run it again to resume.

Seed 0 chooses each method's eps from one sweep. The other seeds report it, beside the paper's.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import os
import statistics
from multiprocessing.pool import Pool
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", CUDA_VISIBLE_DEVICES="")  # the runs go side by side, one to a core

import harness
import torch
from harness import Case, Result, ResultsFile
from matplotlib.figure import Figure
from tqdm import tqdm

from tepo_trainer import cli, recipes, report, storage
from tepo_trainer.training.step import addition

PAPER = {  # its "Avg." for Qwen2.5-7B
    "tepo": 32.04,
    "grpo": 30.30,
    "clip_higher": 30.85,
    "clip_cov": 31.63,
    "entropy_advantage": 31.62,
    "max_entropy": 31.65,
    "kl": 26.25,
    "reinforce": 31.58,
    "prefix_is": 30.95,
}
# Eight updates a rollout, as in the paper, so that the policy moves and the clip acts.
BUDGET = [
    "prompts_per_step=16",
    "minibatch_prompts=4",
    "epochs=2",
    "learning_rate=1e-4",
    "eval_every=4",
    "save_every=4",
]
SWEEP = (0.2, 0.02, 0.003)  # the paper's first
HIGHER = 1.4  # clip_higher keeps its own ratio of eps_high to eps
CURVES = ("eval/accuracy", "entropy", "clip_fraction", "grad_norm")

Setting = tuple[str, float | None, int]  # method, eps, seed


def warm_up(folder: Path) -> None:
    from tepo_trainer import ranks, rewards
    from tepo_trainer.training.step import problems

    ranks.join()
    addition.warm_up(problems.load(recipes.resolve([])[0], rewards.Rewards()).train, 0, storage.partial(folder))
    storage.publish(folder)


def train(job: tuple[Path, list[str]]) -> None:
    run, arguments = job
    with run.with_suffix(".log").open("a") as log, contextlib.redirect_stdout(log), contextlib.redirect_stderr(log):
        status = cli.main(["train", *arguments, f"output_dir={run}", f"resume={(run / 'recipe.yaml').exists()}"])
    if status:
        raise RuntimeError(f"{run} failed; see {log.name}.")


def finished(run: Path, steps: int) -> bool:
    return (run / "model").exists() and recipes.read(run / "recipe.yaml")["steps"] == steps


def curves(run: Path) -> dict[str, dict[int, float]]:
    rows = storage.read_rows(run / "metrics.jsonl")

    def curve(key: str) -> dict[int, float]:
        return {row["step"]: round(row[key], 5) for row in rows if key in row}

    return {key: curve(key) for key in CURVES}


def trained(wanted: list[Setting], args: argparse.Namespace, pool: Pool) -> dict[Setting, Any]:
    """Returns the curves of each run, once those that are missing have been made."""
    runs = {setting: args.runs / "-".join(map(str, setting)).replace(".", "_") for setting in wanted}
    jobs = []
    for (method, eps, seed), run in runs.items():
        keys = [*BUDGET, f"model={args.runs / 'start'}", f"steps={args.steps}", f"seed={seed}"]
        if eps:
            keys.append(f"eps={eps}")
        if eps and method == "clip_higher":
            keys.append(f"eps_high={HIGHER * eps:.4g}")
        if not finished(run, args.steps):
            jobs.append((run, ["addition", method, *keys]))
    for _ in tqdm(pool.imap_unordered(train, jobs), "runs", len(jobs)):
        pass
    return {setting: curves(run) for setting, run in runs.items()}


def accuracy(run: dict[str, Any]) -> float:
    return 100 * list(run["eval/accuracy"].values())[-1]


def compare(args: argparse.Namespace, pool: Pool) -> dict[str, Any]:
    """Returns each method's sweep, the eps that won it, and the other seeds' runs at that eps and at the paper's."""
    clipping = [method for method in args.methods if "eps" in recipes.read(method)]
    tried = trained(list(itertools.product(clipping, SWEEP, [0])), args, pool)
    seeds = range(1, args.seeds + 1)

    results = {}
    wanted = []
    for method in args.methods:
        sweep = {eps: accuracy(tried[method, eps, 0]) for eps in SWEEP} if method in clipping else {}
        tuned_eps = max(sweep, key=sweep.get, default=None)
        results[method] = {"sweep": sweep, "eps": tuned_eps}
        wanted += itertools.product([method], {SWEEP[0] if sweep else None, tuned_eps}, seeds)

    runs = trained(wanted, args, pool)
    for method, figures in results.items():
        papers_eps = SWEEP[0] if figures["sweep"] else None
        figures["paper"] = [runs[method, papers_eps, seed] for seed in seeds]
        figures["tuned"] = [runs[method, figures["eps"], seed] for seed in seeds]
    return results


def right(runs: list[Any]) -> str:
    last = list(map(accuracy, runs))
    spread = f" ± {statistics.stdev(last):.1f}" if len(last) > 1 else ""
    return f"{statistics.fmean(last):.1f}{spread}"


def clipped(runs: list[Any]) -> str:
    fractions = itertools.chain.from_iterable(run["clip_fraction"].values() for run in runs)
    return f"{100 * statistics.fmean(fractions):.2f}"


def row_of(method: str, figures: dict[str, Any]) -> dict[str, str]:
    return {
        "Method": f"`{method}`",
        "Right at 0.2": right(figures["paper"]),
        "Clipped at 0.2": clipped(figures["paper"]),
        "Seed 0's sweep": ", ".join(f"{each:.0f}" for each in figures["sweep"].values()),
        "Tuned `eps`": str(figures["eps"] or "no clip"),
        "Right": right(figures["tuned"]),
        "Clipped": clipped(figures["tuned"]),
        "Paper's Avg.": f"{PAPER[method]:.2f}",
    }


def plot(results: dict[str, list[Any]], path: Path) -> None:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    figure.suptitle("Three-digit addition, each method at its tuned eps: the mean over seeds, and their range")
    for axes, key in zip(figure.subplots(2, 2).flat, CURVES, strict=True):
        for method, runs in results.items():
            steps = [step for step in runs[0][key] if all(step in run[key] for run in runs)]
            values = torch.tensor([[run[key][step] for step in steps] for run in runs])
            (line,) = axes.plot(steps, values.mean(0), label=method, linewidth=2.5 if method == "tepo" else 1.2)
            axes.fill_between(steps, values.amin(0), values.amax(0), color=line.get_color(), alpha=0.08)
        axes.set(title=report.CURVES[key], xlabel="step")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--seeds", type=int, default=3, help="that report")
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 8))
    parser.add_argument("--runs", type=Path, default=Path("runs/ablation"), help="holds the start and each run")
    parser.add_argument("--output", type=Path, default=Path("runs/ablation.json"), help="a plot goes beside it")
    args = parser.parse_args()

    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tepo_trainer.training.loop", "transformers.models.qwen2.modeling_qwen2"])
    with context.Pool(args.jobs, maxtasksperchild=1) as pool:
        if not (args.runs / "start").exists():
            pool.apply(warm_up, (args.runs / "start",))
        results = compare(args, pool)
    case = Case("the methods", [Result(method, figures=figures) for method, figures in results.items()])
    ResultsFile.open(args.output, torch.device("cpu"), budget=BUDGET).add(case)
    plot({method: found["tuned"] for method, found in results.items()}, args.output.with_suffix(".png"))
    print(harness.markdown_table([row_of(method, figures) for method, figures in results.items()]))


if __name__ == "__main__":
    main()
