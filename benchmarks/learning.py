"""Measures held-out accuracy against wall time on examples/largest, for `tepo train` and TRL set to TEPO.

Both have one model, LoRA, learning rate, grader and evaluation. Run it from the repository's root, and again to resume.
"""

import argparse
import collections
import contextlib
import hashlib
import importlib.metadata
import json
import multiprocessing
import os
import re
import shutil
import statistics
import time
from pathlib import Path
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the runs go side by side, one to a core

import harness
import torch
from harness import Case, Result, ResultsFile
from matplotlib.figure import Figure

import tepo_kernels
from tepo_trainer import Problem, cli, is_correct, load_problems, recipes, storage
from tepo_trainer.codec import Codec

RECIPE = "examples/largest/recipe.yaml"
TRL_PROMPTS = 8  # TRL does not refill, and about half of these give the mixed groups that the recipe asks for
TRL_ROWS = 16  # in a micro-batch

Curve = list[dict[str, float]]
rewarded: list[tuple[str, str]] = []


def graded(response: str, answer: str) -> float:
    """Grades as the default grader does, and keeps what it rewards."""
    right = is_correct(response, answer)
    if right:
        rewarded.append((response, answer))
    return float(right)


def _point(step: int, seconds: float, accuracy: float, marked: float) -> dict[str, float]:
    return {"step": step, "seconds": round(seconds, 1), "accuracy": accuracy, "marked": marked}


def ours(keys: list[str], run: Path) -> Curve:
    if cli.main(["train", RECIPE, *keys, f"reward={__name__}:graded", "reward_workers=1", f"output_dir={run}"]):
        raise RuntimeError(f"{run} failed.")
    curve = []
    seconds = 0.0
    for row in storage.read_rows(run / "metrics.jsonl"):
        seconds += sum(value for name, value in row.items() if name.startswith("time/") and name != "time/eval")
        if "eval/reward" in row:
            curve.append(_point(row["step"], seconds, row["eval/reward"], row["eval/marked_fraction"]))
    return curve


def trl(keys: list[str], run: Path) -> Curve:
    from datasets import Dataset
    from peft import LoraConfig
    from transformers import TrainerCallback, set_seed
    from trl import GRPOConfig, GRPOTrainer

    from tepo_trainer import models, ranks, samplers
    from tepo_trainer.grading.latex import final_answer

    recipe, _ = recipes.resolve([RECIPE, *keys])
    codec = Codec(recipe)
    train = load_problems(recipe.data)
    held_out = load_problems(*recipe.eval_data)
    model = models.load_model(recipe).to(ranks.device())
    curve = []
    sampler = samplers.create(recipe, codec, model)

    class Evaluate(TrainerCallback):
        def on_train_begin(self, *_: Any, **__: Any) -> None:
            self.origin = time.perf_counter()

        def on_step_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
            step = state.global_step
            seconds = time.perf_counter() - self.origin
            if step % recipe.eval_every == 0 or step == recipe.steps:
                texts = [codec.decode(found.tokens) for (found,) in sampler.sample(codec.encode(held_out), 1, 0.0, 0)]
                right = statistics.fmean(map(is_correct, texts, (problem.answer for problem in held_out)))
                curve.append(_point(step, seconds, right, statistics.fmean(bool(final_answer(text)) for text in texts)))
                self.origin = time.perf_counter() - seconds

    def reward(completions: list[str], answer: list[str], **_: Any) -> list[float]:
        return list(map(graded, completions, answer))

    args = GRPOConfig(
        str(run),
        importance_sampling_level="sequence",
        loss_type="dapo",
        num_generations=recipe.group_size,
        per_device_train_batch_size=TRL_ROWS,
        gradient_accumulation_steps=TRL_PROMPTS * recipe.group_size // TRL_ROWS,
        max_completion_length=recipe.max_response_tokens,
        max_steps=recipe.steps,
        learning_rate=recipe.learning_rate,
        lr_scheduler_type=recipe.lr_schedule,
        seed=recipe.seed,
        bf16=False,
        disable_dropout=True,
        gradient_checkpointing=False,
        use_cpu=not torch.cuda.is_available(),
        logging_steps=1,
        report_to=[],
        save_strategy="no",
    )
    prompts = codec.tokenizer.batch_decode(codec.encode(train))
    data = Dataset.from_dict({"prompt": prompts, "answer": [problem.answer for problem in train]})
    adapters = LoraConfig("CAUSAL_LM", r=recipe.lora_rank, lora_alpha=2 * recipe.lora_rank, target_modules="all-linear")
    set_seed(recipe.seed)
    GRPOTrainer(model, reward, args, data, callbacks=[Evaluate()], peft_config=adapters).train()
    return curve


TRAINERS = {"tepo train": ours, "TRL": trl}


def measure(name: str, keys: list[str], run: Path) -> None:
    shutil.rmtree(run, ignore_errors=True)  # one that was stopped starts again, so that its times are whole
    with run.with_suffix(".log").open("w") as log, contextlib.redirect_stdout(log), contextlib.redirect_stderr(log):
        curve = TRAINERS[name](keys, run)
    unusual = collections.Counter(text for text, answer in rewarded if text != f"Answer: {answer}")
    storage.write_json(run.with_suffix(".json"), {"curve": curve, "rewarded": len(rewarded), "unusual": unusual})


def fingerprint(keys: list[str]) -> str:
    """Returns a hash of the recipe, the problems, the code and the versions, so that a stale run is not reused."""
    recipe, _ = recipes.resolve([RECIPE, *keys])
    code = [path for module in (cli, tepo_kernels) for path in sorted(Path(module.__file__).parent.rglob("*.py"))]
    versions = [importlib.metadata.version(name) for name in ("torch", "transformers", "trl")]
    files = [Path(path).read_text() for path in (__file__, recipe.data, *recipe.eval_data, *code)]
    return hashlib.sha256(json.dumps([recipe.model_dump_json(), versions, files]).encode()).hexdigest()[:12]


def baselines(problems: list[Problem]) -> dict[str, float]:
    """Returns what scores without comparing anything."""
    rows = [(re.findall(r"\d+", problem.prompt), problem.answer) for problem in problems]
    places = collections.Counter(numbers.index(answer) for numbers, answer in rows)
    answers = collections.Counter(answer for _, answer in rows)
    return {"the best place": max(places.values()) / len(rows), "one answer": max(answers.values()) / len(rows)}


def show(results: dict[str, list[Any]]) -> None:
    rows = []
    for name, runs in results.items():
        for step in sorted({point["step"] for run in runs for point in run["curve"]}):
            points = [point for run in runs for point in run["curve"] if point["step"] == step]
            seconds, marked = (statistics.fmean(point[key] for point in points) for key in ("seconds", "marked"))
            right = ", ".join(f"{100 * point['accuracy']:.1f}" for point in points)
            row = {"Trainer": name, "Step": step, "Seconds": round(seconds), "Right, %, by seed": right}
            rows.append(row | {"Marked, %": f"{100 * marked:.1f}"})
    print(harness.markdown_table(rows))

    for name, runs in results.items():
        unusual = sum((collections.Counter(run["unusual"]) for run in runs), collections.Counter())
        total = sum(run["rewarded"] for run in runs)
        print(f"{name}: {unusual.total()} of {total:,} rewarded responses are not just the answer: {list(unusual)}")


def plot(results: dict[str, list[Any]], baseline: float, path: Path) -> None:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.add_subplot()
    start = results["tepo train"][0]["curve"][0]
    for (name, runs), color in zip(results.items(), ("tab:blue", "tab:gray"), strict=False):
        for number, run in enumerate(runs):
            points = [start, *(point for point in run["curve"] if point["step"])]
            minutes = [point["seconds"] / 60 for point in points]
            right = [100 * point["accuracy"] for point in points]
            axes.plot(minutes, right, ".-", color=color, label=None if number else name)
    axes.axhline(100 * baseline, color="black", linestyle=":", label="always the same place")
    axes.set(xlabel="minutes of training", ylabel="held-out problems right, %", ylim=(0, 100))
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("keys", nargs="*", metavar="key=value", help="changes to the recipe")
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(201, 211)))
    parser.add_argument("--trl-steps", type=int, default=8, help="0 leaves TRL out")
    parser.add_argument("--trl-seeds", type=int, default=1, help="how many of the seeds TRL runs")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--runs", type=Path, default=Path("runs/learning"), help="holds each run")
    parser.add_argument("--output", type=Path, default=Path("runs/learning.json"), help="a plot goes beside it")
    args = parser.parse_args()

    args.runs.mkdir(parents=True, exist_ok=True)
    seeds = {"tepo train": args.seeds, "TRL": args.seeds[: args.trl_seeds] if args.trl_steps else []}
    jobs = []
    for name in TRAINERS:
        for seed in seeds[name]:
            keys = [*args.keys, f"seed={seed}", *[f"steps={args.trl_steps}"] * (name == "TRL")]
            jobs.append((name, keys, args.runs / f"{name.split()[0]}-{seed}-{fingerprint(keys)}"))
    with multiprocessing.get_context("spawn").Pool(args.jobs, maxtasksperchild=1) as pool:
        pool.starmap(measure, [job for job in jobs if not job[2].with_suffix(".json").exists()], chunksize=1)

    results = collections.defaultdict(list)
    for name, _, run in jobs:
        results[name].append(storage.read_json(run.with_suffix(".json")))
    trivial = baselines(load_problems(*recipes.resolve([RECIPE, *args.keys])[0].eval_data))
    stored = ResultsFile.open(args.output, torch.device("cpu"), keys=args.keys)
    stored.add(Case("the trainers", [Result(name, figures={"runs": runs}) for name, runs in results.items()]))
    stored.add(Case("trivial baselines", [Result(name, figures={"Right": share}) for name, share in trivial.items()]))
    plot(results, max(trivial.values()), args.output.with_suffix(".png"))
    show(results)
    print("Trivial baselines:", ", ".join(f"{name} {share:.1%}" for name, share in trivial.items()))


if __name__ == "__main__":
    main()
