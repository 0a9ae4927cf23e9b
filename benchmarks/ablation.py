"""Train the paper's nine methods on the built-in task, from one start and on one budget. Run it again to resume."""

import argparse
import contextlib
import json
import multiprocessing
import os
import statistics
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", CUDA_VISIBLE_DEVICES="")  # the runs go side by side, one to a core

import harness
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from tepo_trainer import cli, recipes, report, storage
from tepo_trainer.training import addition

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
CURVES = ("eval/accuracy", "entropy", "clip_fraction", "grad_norm")


def warm_up(folder: Path) -> None:
    from tepo_trainer import ranks, rewards
    from tepo_trainer.training import problems

    ranks.join()
    addition.warm_up(problems.load(recipes.resolve([])[0], rewards.Rewards()).train, 0, folder)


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
    return {key: {row["step"]: round(row[key], 5) for row in rows if key in row} for key in CURVES}


def table(results: dict[str, list[Any]]) -> str:
    lines = ["| Method | Held-out accuracy, % | Each seed | Clipped tokens, % | Last entropy | Paper's Avg. |"]
    lines.append("|---" * 6 + "|")
    for method, runs in results.items():
        last = [100 * list(run["eval/accuracy"].values())[-1] for run in runs]
        spread = f" ± {statistics.stdev(last):.1f}" if len(last) > 1 else ""
        clipped = 100 * statistics.fmean(value for run in runs for value in run["clip_fraction"].values())
        entropy = statistics.fmean(list(run["entropy"].values())[-1] for run in runs)
        cells = [f"{statistics.fmean(last):.1f}{spread}", ", ".join(f"{value:.1f}" for value in last), f"{clipped:.2f}"]
        lines.append(f"| `{method}` | {' | '.join(cells)} | {entropy:.3f} | {PAPER[method]:.2f} |")
    return "\n".join(lines)


def plot(results: dict[str, list[Any]], path: Path) -> None:
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    figure.suptitle("Three-digit addition: the mean over seeds, and their range")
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
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 8))
    parser.add_argument("--runs", type=Path, default=Path("runs/ablation"), help="holds the start and each run")
    parser.add_argument("--output", type=Path, default=Path("runs/ablation.json"), help="a plot goes beside it")
    args = parser.parse_args()

    start = args.runs / "start"
    runs = {method: [args.runs / f"{method}-{seed}" for seed in range(args.seeds)] for method in args.methods}
    jobs = [
        (run, ["addition", method, *BUDGET, f"model={start}", f"steps={args.steps}", f"seed={seed}"])
        for method in runs
        for seed, run in enumerate(runs[method])
        if not finished(run, args.steps)
    ]
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tepo_trainer.training.loop", "transformers.models.qwen2.modeling_qwen2"])
    with context.Pool(args.jobs, maxtasksperchild=1) as pool:
        if not start.exists():
            pool.apply(warm_up, (start,))
        for _ in tqdm(pool.imap_unordered(train, jobs), "runs", len(jobs)):
            pass

    results = {method: list(map(curves, folders)) for method, folders in runs.items()}
    record = {"format": 1, **harness.environment(torch.device("cpu")), "budget": BUDGET, "results": results}
    args.output.parent.mkdir(parents=True, exist_ok=True)
    args.output.write_text(json.dumps(record) + "\n")
    plot(results, args.output.with_suffix(".png"))
    print(table(results))


if __name__ == "__main__":
    main()
