"""Time a rollout's updates on SmolLM2-135M: TRL's GRPOTrainer set to TEPO, our subclass of it, and `tepo train`.

All get the same responses. Each lives in its own process, so that its memory is its own, and they take turns.
"""

import contextlib
import functools
import json
import multiprocessing
import random
import statistics
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple
from unittest import mock

import harness
import torch
from tqdm import tqdm

MODEL, END = "HuggingFaceTB/SmolLM2-135M-Instruct", 2
GROUPS, GROUP, UPDATES, SIGMA, LEARNING_RATE = 5, 8, 2, 0.6, 1e-7
ROWS = GROUPS * GROUP


class Rollout(NamedTuple):
    prompts: list[list[int]]  # one for each row
    responses: list[list[int]]
    rewards: list[float]
    sample: bool = False  # also time sampling responses of these lengths


def rollout(prompt: int, median: int, unanimous: int, alike: bool = False) -> Rollout:
    """`alike`: equal lengths and a prompt for each row, so that there is nothing to save."""
    generator = random.Random(0)
    lengths = [median if alike else median * generator.lognormvariate(0, SIGMA) for _ in range(ROWS)]
    prompts = [generator.choices(range(100, 40_000), k=prompt) for _ in range(ROWS)]
    return Rollout(
        prompts if alike else [prompts[row // GROUP] for row in range(ROWS)],
        [[*generator.choices(range(100, 40_000), k=max(round(length), 2) - 1), END] for length in lengths],
        [float(row % 2 and row // GROUP >= unanimous) for row in range(ROWS)],
    )


class Turn:
    """A trainer's side of the pipe."""

    def __init__(self, pipe: Connection) -> None:
        self.pipe, self.found = pipe, dict[str, Any]()

    def begin(self, sample: Callable[[Rollout], Any]) -> Rollout:
        self.given, self.found = self.pipe.recv(), {}
        if self.given.sample:
            began = time.perf_counter()
            sample(self.given)
            self.found["sampling"] = time.perf_counter() - began
        self.peak = harness.watch_memory(torch.device("cuda" if torch.cuda.is_available() else "cpu"))
        self.began = time.perf_counter()
        return self.given

    def end(self, **more: Any) -> None:
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        self.found.update(more, update=time.perf_counter() - self.began, peak_bytes=self.peak())
        harness.watch_memory(torch.device("cpu"))  # gives free memory back, for the next contender
        self.pipe.send(self.found)


def ours(turn: Turn, tokens: int) -> None:
    from tepo_trainer import Problem, models, ranks, samplers
    from tepo_trainer.recipes import Recipe
    from tepo_trainer.responses import Group, Response
    from tepo_trainer.samplers import decoding
    from tepo_trainer.training.policy import batches
    from tepo_trainer.training.policy.policy import Policy

    ranks.join()
    keys = {"microbatch_tokens": tokens, "learning_rate": LEARNING_RATE, "max_sampler_gap": 1e9, "chat_template": False}
    recipe = Recipe(model=MODEL, data="-", sampler="transformers", max_response_tokens=4096, **keys)
    policy, draw = Policy(recipe), decoding._draw
    sampler = samplers.create(recipe, models.Codec(recipe), policy.model)

    def sample(given: Rollout) -> None:
        columns = ([row[n] for row in given.responses if n < len(row)] for n in range(4096))

        def scripted(logits: torch.Tensor, *options: Any) -> tuple[torch.Tensor, torch.Tensor]:
            return torch.tensor(next(columns), device=logits.device), draw(logits, *options)[1]

        with mock.patch.object(decoding, "_draw", scripted):
            sampler.sample(given.prompts[::GROUP], GROUP, 1.0, 0)

    while True:
        prompts, responses, rewards, _ = turn.begin(sample)
        rows = [
            Response(ids, [0.0] * len(ids), "", score, False, False)
            for ids, score in zip(responses, rewards, strict=True)
        ]
        groups = [
            Group(Problem("", ""), prompts[first], rows[first : first + GROUP]) for first in range(0, ROWS, GROUP)
        ]
        kept = [group for group in groups if max(group.scores) > min(group.scores)]
        cut = batches.cut(kept, recipe.model_copy(update={"minibatch_prompts": -(-len(kept) // UPDATES)}), policy.packs)
        policy.prepare(cut)
        turn.end(clipped=statistics.fmean(policy.update(batch).clip_fraction for batch in cut))


def trl(turn: Turn, rows: int, pack: bool | None) -> None:
    """`pack` is None for TRL's own trainer."""
    from datasets import Dataset
    from transformers import PrinterCallback, TrainerCallback
    from trl import GRPOTrainer

    from tepo_kernels.integrations.trl import TEPOConfig, TEPOTrainer

    class Turns(TrainerCallback):
        def on_step_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
            if state.global_step % UPDATES == 0:
                turn.end()

    def sample(given: Rollout) -> None:
        longest = max(map(len, given.responses))  # `generate` keeps every row until the last has ended
        with mock.patch.multiple(trainer.generation_config, min_new_tokens=longest, max_new_tokens=longest):
            generate(given.prompts, None, {}, GROUP)

    sizes = {"num_generations": GROUP, "per_device_train_batch_size": rows, "steps_per_generation": ROWS // rows}
    sizes.update(gradient_accumulation_steps=ROWS // rows // UPDATES, max_completion_length=4096, max_steps=10**6)
    alike = {"bf16": False, "disable_dropout": True, "gradient_checkpointing": False, "learning_rate": LEARNING_RATE}
    quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": not torch.cuda.is_available()}
    with tempfile.TemporaryDirectory() as folder:
        args, data = (
            TEPOConfig(folder, pack=bool(pack), **sizes, **alike, **quiet),
            Dataset.from_dict({"prompt": ["-"] * 500}),
        )
        kind = GRPOTrainer if pack is None else TEPOTrainer
        trainer = kind(MODEL, lambda **_: turn.given.rewards, args, data, callbacks=[Turns()])
        trainer.remove_callback(PrinterCallback)
        generate = trainer._generate_single_turn
        trainer._tokenize_prompts = lambda _: (turn.begin(sample).prompts, None, {})
        trainer._generate_single_turn = lambda *_: (turn.given.responses, None, None)
        trainer.train()


def _serve(trainer: Callable[[Turn], None], pipe: Connection) -> None:
    with contextlib.suppress(EOFError):
        trainer(Turn(pipe))


def main() -> None:
    parser = harness.parser(__doc__, "bench_train")
    parser.add_argument("--prompt", type=int, default=16, help="tokens")
    parser.add_argument("--median", type=int, default=24, help="tokens of a response")
    parser.add_argument(
        "--rows",
        type=int,
        nargs="+",
        default=[10, 4],
        choices=[1, 2, 4, 5, 10, 20],
        help="in a micro-batch: TRL tries each, and we take the first",
    )
    parser.set_defaults(repeats=2)
    args = parser.parse_args()
    prompt, median, rows = (4, 3, args.rows[0]) if args.quick else (args.prompt, args.median, args.rows[0])
    stock = {f"TRL, {count} rows": functools.partial(trl, rows=count, pack=None) for count in args.rows}
    trainers = {
        "TEPOTrainer": functools.partial(trl, rows=rows, pack=True),
        "TEPOTrainer, pack=False": functools.partial(trl, rows=rows, pack=False),
        "tepo train": functools.partial(ours, tokens=rows * (prompt + median)),
        **stock,
    }
    cases = {
        "40% of the groups unanimous": (rollout(prompt, median, 2), list(trainers)),
        "no unanimous group": (rollout(prompt, median, 0), ["TEPOTrainer", *stock]),
        "nothing to save": (rollout(prompt // 2, median // 2, 0, alike=True), list(trainers)[:2]),
    }
    context, pipes = multiprocessing.get_context("spawn"), {}
    for name, trainer in trainers.items():
        pipes[name], childs_end = context.Pipe()
        context.Process(target=_serve, args=(trainer, childs_end), daemon=True).start()
        childs_end.close()
    for pipe in pipes.values():  # a warm-up, which also makes the optimiser's state
        pipe.send(rollout(2, 1, 0))
        pipe.recv()

    found: dict[str, dict[str, list[Any]]] = {case: {name: [] for name in names} for case, (_, names) in cases.items()}
    for number, (case, (given, names)) in enumerate(cases.items()):
        turns = [
            (repeat, name) for repeat in range(args.repeats) for name in random.Random(repeat).sample(names, len(names))
        ]
        for repeat, name in tqdm(turns, case, leave=False, disable=None):
            pipes[name].send(given._replace(sample=number == repeat == 0 and name in ("tepo train", "TEPOTrainer")))
            found[case][name].append(pipes[name].recv())
        show(case, given, found[case])
    args.output.parent.mkdir(parents=True, exist_ok=True)
    record = {"format": 1, **harness.environment(args.device), "prompt": prompt, "median": median, "cases": found}
    args.output.write_text(json.dumps(record) + "\n")


def show(case: str, given: Rollout, found: dict[str, list[Any]]) -> None:
    lengths = [len(response) for response in given.responses]
    print(f"\n{case}: {ROWS} prompts of {len(given.prompts[0])} tokens, responses of {min(lengths)} to {max(lengths)}")
    print(f"{'seconds':28}{'update':>10}{'time x':>8}{'with sampling':>15}{'peak MiB':>10}")
    first = statistics.median(turn["update"] for turn in found["TEPOTrainer"])
    for name, turns in found.items():
        seconds, peak = statistics.median(turn["update"] for turn in turns), max(t["peak_bytes"] or 0 for t in turns)
        sampling = (turns if name == "tepo train" else found["TEPOTrainer"])[0].get(
            "sampling"
        )  # TRL's is the same for all
        step = f"{seconds + sampling:.1f}" if sampling else "-"
        print(f"{name:28}{seconds:>10.1f}{seconds / first:>8.2f}{step:>15}{peak / 2**20:>10,.0f}", flush=True)


if __name__ == "__main__":
    main()
