"""Time a whole training step on distilgpt2: `tepo train`, TRL's GRPOTrainer set to TEPO, and our subclass of it.

Each trainer lives in its own process, so that its peak memory is its own, and they take their steps in turns.
"""

import collections
import contextlib
import functools
import itertools
import json
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any
from unittest import mock

import harness
import torch
from tqdm import tqdm

MODEL, GROUP, PROMPTS, MINIBATCH, EPOCHS, LEARNING_RATE = "distilbert/distilgpt2", 8, 2, 1, 2, 1e-7
UPDATES = EPOCHS * PROMPTS // MINIBATCH
TEXTS = [f"A farmer has {n} sheep and buys {n + 7} more. To count them all, we" for n in range(10, 74)]

_seconds: dict[str, float] = collections.defaultdict(float)
_turns = itertools.count()


def reward(*_: object) -> float:
    """Every group is mixed, so no trainer drops or refills one."""
    return next(_turns) % 2


def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def run(*arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        result = function(*arguments, **options)
        _seconds[name] += time.perf_counter() - began
        return result

    return run


def end_turn(pipe: Connection, began: float) -> float:
    """Reports the step, waits for the next turn, and gives the time at which it began."""
    seconds = time.perf_counter() - began
    peak = torch.cuda.max_memory_allocated() if torch.cuda.is_available() else harness.resident_bytes("VmHWM")
    pipe.send({**_seconds, "step": seconds, "peak_bytes": peak})
    _seconds.clear()
    pipe.recv()
    return time.perf_counter()


def ours(pipe: Connection, length: int) -> None:
    from tepo_kernels.integrations import transformers as integration
    from tepo_trainer import Problem, ranks
    from tepo_trainer.recipes import Recipe
    from tepo_trainer.training import problems
    from tepo_trainer.training.step import Trainer

    ranks.join()
    sizes = {"prompts_per_step": PROMPTS, "group_size": GROUP, "minibatch_prompts": MINIBATCH, "epochs": EPOCHS}
    recipe = Recipe(model=MODEL, data="-", sampler="transformers", max_response_tokens=length, **sizes)
    split = problems.Split([Problem(text, "") for text in TEXTS], {})
    trainer = Trainer(recipe.model_copy(update={"learning_rate": LEARNING_RATE}), split, reward)
    trainer.sampler.sample = timed("sampling", trainer.sampler.sample)
    trainer.policy.prepare = timed("old_logp", trainer.policy.prepare)
    began = end_turn(pipe, 0)
    with mock.patch.object(integration, "linear_tepo_loss", timed("head", integration.linear_tepo_loss)):
        for step in itertools.count(1):
            _seconds["length"] = trainer.step(step)[1]["response_length"]
            began = end_turn(pipe, began)


def trl(pipe: Connection, length: int, fused: bool) -> None:
    from datasets import Dataset
    from transformers import PrinterCallback, TrainerCallback
    from trl import GRPOTrainer

    from tepo_kernels.integrations.trl import TEPOConfig, TEPOTrainer

    class Turns(TrainerCallback):
        def on_train_begin(self, *_: Any, **__: Any) -> None:
            self.began = end_turn(pipe, 0)

        def on_step_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
            if state.global_step % UPDATES == 0:
                self.began = end_turn(pipe, self.began)

    def rewards(completion_ids: list[list[int]], **_: Any) -> list[float]:
        _seconds["length"] = statistics.fmean(map(len, completion_ids))
        return [reward() for _ in completion_ids]

    sizes = {"num_generations": GROUP, "per_device_train_batch_size": MINIBATCH * GROUP, "num_iterations": EPOCHS}
    sizes.update(steps_per_generation=PROMPTS // MINIBATCH, gradient_accumulation_steps=1, max_completion_length=length)
    alike = {"bf16": False, "disable_dropout": True, "gradient_checkpointing": False, "learning_rate": LEARNING_RATE}
    quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": not torch.cuda.is_available()}
    with tempfile.TemporaryDirectory() as folder:
        args, data = TEPOConfig(folder, **sizes, **alike, **quiet), Dataset.from_dict({"prompt": TEXTS})
        trainer = (TEPOTrainer if fused else GRPOTrainer)(MODEL, rewards, args, data, callbacks=[Turns()])
        trainer.remove_callback(PrinterCallback)
        trainer._generate = timed("sampling", trainer._generate)
        trainer._generate_and_score_completions = timed("rollout", trainer._generate_and_score_completions)
        trainer.train()


def _serve(trainer: Callable[..., None], pipe: Connection, length: int) -> None:
    with contextlib.suppress(EOFError):
        trainer(pipe, length)


def main() -> None:
    parser = harness.parser(__doc__, "bench_train")
    parser.set_defaults(repeats=3)
    args = parser.parse_args()
    trainers = {"tepo train": ours, "TRL": functools.partial(trl, fused=False)}
    trainers["TRL with TEPOTrainer"] = functools.partial(trl, fused=True)
    context, pipes, length = multiprocessing.get_context("spawn"), {}, 8 if args.quick else 64
    for name, trainer in trainers.items():
        pipes[name], childs_end = context.Pipe()
        context.Process(target=_serve, args=(trainer, childs_end, length), daemon=True).start()
        childs_end.close()
    for pipe in pipes.values():
        pipe.recv()

    steps: dict[str, list[dict[str, float]]] = {name: [] for name in trainers}
    for turn, name in tqdm(list(itertools.product(range(args.repeats + 1), trainers)), disable=None):
        pipes[name].send(None)
        step = pipes[name].recv()
        step.setdefault("old_logp", step.pop("rollout", 0) - step["sampling"])
        step["updates"] = step["step"] - step["sampling"] - step["old_logp"]
        steps[name] += [step] if turn else []  # the first step warms up

    print(f"{PROMPTS} prompts x {GROUP} responses of up to {length} tokens, {UPDATES} updates, fp32; seconds")
    columns = ("step", "sampling", "old_logp", "updates", "head", "length")
    print(f"{'':24}{''.join(f'{column:>10}' for column in columns)}{'peak MiB':>10}")
    for name, rows in steps.items():
        cells = [f"{statistics.median(row[key] for row in rows):.2f}" if key in rows[0] else "-" for key in columns]
        print(f"{name:24}{''.join(f'{cell:>10}' for cell in cells)}{rows[-1]['peak_bytes'] / 2**20:>10,.0f}")
    args.output.parent.mkdir(parents=True, exist_ok=True)
    args.output.write_text(json.dumps({"format": 1, **harness.environment(args.device), "steps": steps}) + "\n")


if __name__ == "__main__":
    main()
