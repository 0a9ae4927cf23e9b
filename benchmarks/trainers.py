"""Trainers that take turns on the same responses. Each lives in its own process, so that its memory is its own."""

import contextlib
import itertools
import multiprocessing
import random
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import torch
from workloads import GROUP, Rollout, groups

from tepo_kernels._check.memory import watch_memory

ROWS, UPDATES, LEARNING_RATE = 40, 2, 1e-7


class Turn:
    """A trainer's side of the pipe."""

    def __init__(self, pipe: Connection) -> None:
        self.pipe = pipe

    def begin(self) -> Rollout:
        self.given: Rollout = self.pipe.recv()
        self.peak = watch_memory(torch.device("cuda" if torch.cuda.is_available() else "cpu"))
        self.began = time.perf_counter()
        return self.given

    def end(self) -> None:
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        found = time.perf_counter() - self.began, self.peak()
        watch_memory(torch.device("cpu"))  # gives free memory back, for the next contender
        self.pipe.send(found)


def tepo_train(turn: Turn, model: str, tokens: int) -> None:
    from tepo_trainer import Problem, ranks
    from tepo_trainer.recipes import Recipe
    from tepo_trainer.responses import Group, Response
    from tepo_trainer.training.policy import batches
    from tepo_trainer.training.policy.policy import Policy

    ranks.join()
    keys = {"microbatch_tokens": tokens, "learning_rate": LEARNING_RATE, "max_sampler_gap": 1e9}
    policy = Policy(recipe := Recipe(model=model, data="-", **keys))
    while True:
        given = turn.begin()
        pairs = zip(given.responses, given.rewards, strict=True)
        rows = [Response(ids, [0.0] * len(ids), "", score, False, False) for ids, score in pairs]
        found = [Group(Problem("", ""), given.prompts[n], rows[n : n + GROUP]) for n in range(0, ROWS, GROUP)]
        kept = [group for group in found if max(group.scores) > min(group.scores)]
        cut = batches.cut(kept, recipe.model_copy(update={"minibatch_prompts": -(-len(kept) // UPDATES)}), policy.mode)
        policy.prepare(cut)
        for batch in cut:
            policy.update(batch)
        turn.end()


def trl(turn: Turn, name: str, model: str, rows: int | None, data: Any = None, **options: Any) -> None:
    """Runs the trainer with this name and its own default loss, with `rows` in each micro-batch.

    With None for `rows`, TRL's defaults give an update for each group, with checkpointing. Given `data`, the trainer
    reads its prompts from there, and takes only the responses and the rewards from the rollout.
    """
    from datasets import Dataset
    from transformers import PrinterCallback, TrainerCallback
    from trl import GRPOConfig, GRPOTrainer

    from tepo_kernels.integrations.trl import PackedGRPOConfig, PackedGRPOTrainer, TEPOConfig, TEPOTrainer

    trainer_class, config_class = {
        "GRPOTrainer": (GRPOTrainer, GRPOConfig),
        "PackedGRPOTrainer": (PackedGRPOTrainer, PackedGRPOConfig),
        "TEPOTrainer": (TEPOTrainer, TEPOConfig),
    }[name]
    size, updates = (ROWS, UPDATES) if rows else (GROUP, ROWS // GROUP)
    starts, now = itertools.cycle(range(0, ROWS, size)), [slice(0)]

    def prompts(own_prompts: Any) -> tuple[Any, ...]:
        now[0] = slice(start := next(starts), start + size)
        given = turn.given if start else turn.begin()
        if data is not None:
            return trainer_class._tokenize_prompts(trainer, own_prompts)
        return given.prompts[now[0]], None, {}

    class Turns(TrainerCallback):
        def on_step_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
            if state.global_step % updates == 0:
                turn.end()

    if rows:
        options |= {"per_device_train_batch_size": rows, "steps_per_generation": ROWS // rows}
        options |= {"gradient_accumulation_steps": ROWS // rows // UPDATES, "gradient_checkpointing": False}
    options |= {"bf16": False, "disable_dropout": True, "learning_rate": LEARNING_RATE, "max_completion_length": 4096}
    quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": not torch.cuda.is_available()}
    with tempfile.TemporaryDirectory() as folder:
        args = config_class(folder, max_steps=10**6, **options, **quiet)
        dataset = data or Dataset.from_dict({"prompt": ["-"] * 500})
        trainer = trainer_class(model, lambda **_: turn.given.rewards[now[0]], args, dataset, callbacks=[Turns()])
        trainer.remove_callback(PrinterCallback)
        trainer._tokenize_prompts = prompts
        trainer._generate_single_turn = lambda *_: (
            turn.given.responses[now[0]],
            None,
            turn.given.supports and turn.given.supports[now[0]],
        )
        trainer.train()


def _serve(trainer: Callable[[Turn], None], pipe: Connection) -> None:
    with contextlib.suppress(EOFError):
        trainer(Turn(pipe))


class Race:
    def __init__(self, trainers: dict[str, Callable[[Turn], None]]) -> None:
        context, self.pipes = multiprocessing.get_context("spawn"), {}
        for name, trainer in trainers.items():
            self.pipes[name], childs_end = context.Pipe()
            context.Process(target=_serve, args=(trainer, childs_end), daemon=True).start()
            childs_end.close()
        self.run(groups(ROWS // GROUP, 2, 2), 1)  # a warm-up, which also makes the optimiser's state

    def run(self, given: Rollout, repeats: int) -> dict[str, list[tuple[float, int | None]]]:
        """Each trainer's seconds and peak bytes."""
        found: dict[str, list[tuple[float, int | None]]] = {name: [] for name in self.pipes}
        for repeat in range(repeats):
            for name in random.Random(repeat).sample(list(found), len(found)):
                self.pipes[name].send(given)
                found[name].append(self.pipes[name].recv())
        return found

    def close(self) -> None:
        for pipe in self.pipes.values():
            pipe.close()
