"""Here whole trainers take turns on the same responses. Each has a process of its own, and so its own memory."""

import contextlib
import functools
import itertools
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

import harness
import torch
from harness import Case, Measurement, Result, Setup
from harness.workloads import GROUP, Rollout, groups
from transformers import PrinterCallback, TrainerCallback

from tepo_kernels._check.memory import watch_memory

from .updates import TokenCounter

ROWS = 40  # of a rollout
UPDATES = 2  # for each rollout
LEARNING_RATE = 1e-7


class Turn:
    """Receives one rollout from the benchmark, and sends back the update's time and memory."""

    def __init__(self, pipe: Connection, setup: Setup) -> None:
        self.pipe = pipe
        self.setup = setup
        self.tokens = TokenCounter()

    def begin(self) -> None:
        self.rollout: Rollout = self.pipe.recv()
        self.tokens.reset()
        self.peak = watch_memory(self.setup.device)
        self.began = time.perf_counter()

    def end(self) -> None:
        torch.get_device_module(self.setup.device).synchronize()
        measurement = Measurement(time.perf_counter() - self.began, self.peak(), self.tokens.figures)

        # The next contender needs the memory that this one has freed.
        watch_memory(torch.device("cpu"))
        torch.cuda.empty_cache()
        self.pipe.send(measurement)


Trainer = Callable[[Turn], None]  # It trains on one rollout after another, until its pipe closes.


def tepo_train(turn: Turn, model: str, tokens: int) -> None:
    """Runs the update of `tepo train`, with micro-batches of this many tokens."""
    from tepo_trainer import Problem, ranks
    from tepo_trainer.recipes import Recipe
    from tepo_trainer.responses import Group, Response
    from tepo_trainer.training.policy import batches
    from tepo_trainer.training.policy.policy import Policy

    ranks.join()
    keys = {"microbatch_tokens": tokens, "learning_rate": LEARNING_RATE, "max_sampler_gap": 1e9}
    keys["gradient_checkpointing"] = True  # as in TRL
    recipe = Recipe(model=model, data="-", bf16=turn.setup.dtype == torch.bfloat16, **keys)
    policy = Policy(recipe)
    turn.tokens.watch(policy.model)
    while True:
        turn.begin()
        prompts, responses, rewards, _ = turn.rollout
        scored = zip(responses, rewards, strict=True)
        rows = [Response(ids, [0.0] * len(ids), "", reward, False, False) for ids, reward in scored]
        all_groups = [Group(Problem("", ""), prompts[row], rows[row : row + GROUP]) for row in range(0, ROWS, GROUP)]
        kept = [group for group in all_groups if max(group.scores) > min(group.scores)]

        in_two_updates = recipe.model_copy(update={"minibatch_prompts": -(-len(kept) // UPDATES)})
        minibatches = batches.cut(kept, in_two_updates, policy.packing)
        policy.prepare(minibatches)
        for minibatch in minibatches:
            policy.update(minibatch)
        turn.end()


def trl_classes(name: str) -> tuple[Any, Any]:
    """Returns the trainer with this name, and its config."""
    from trl import GRPOConfig, GRPOTrainer

    from tepo_kernels.integrations.trl import PackedGRPOConfig, PackedGRPOTrainer, TEPOConfig, TEPOTrainer

    return {
        "GRPOTrainer": (GRPOTrainer, GRPOConfig),
        "PackedGRPOTrainer": (PackedGRPOTrainer, PackedGRPOConfig),
        "TEPOTrainer": (TEPOTrainer, TEPOConfig),
    }[name]


def trl_options(setup: Setup) -> dict[str, Any]:
    """Returns the options that put a TRL trainer on the setup's device and dtype, and that keep it from writing."""
    return {
        "use_cpu": setup.on_a_cpu,
        "bf16": setup.dtype == torch.bfloat16,
        "model_init_kwargs": {"dtype": setup.dtype},
        "report_to": [],
        "save_strategy": "no",
        "disable_tqdm": True,
    }


class _ScriptedSampling:
    """Takes the place of a TRL trainer's sampling and rewards, and hands it the rollout `size` rows at a time."""

    def __init__(self, turn: Turn, size: int) -> None:
        self.turn = turn
        self.parts = itertools.cycle(slice(start, start + size) for start in range(0, ROWS, size))

    def next_prompts(self) -> list[list[int]]:
        self.part = next(self.parts)
        if self.part.start == 0:
            self.turn.begin()
        return self.turn.rollout.prompts[self.part]

    def responses(self, *_: Any) -> tuple[Any, ...]:
        rollout = self.turn.rollout
        return rollout.responses[self.part], None, rollout.supports and rollout.supports[self.part]

    def rewards(self, **_: Any) -> list[float]:
        return self.turn.rollout.rewards[self.part]


class _EndOfATurn(TrainerCallback):
    def __init__(self, turn: Turn, updates: int) -> None:
        self.turn = turn
        self.updates = updates

    def on_step_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        if state.global_step % self.updates == 0:
            self.turn.end()


def _placeholder_prompts() -> Any:
    import pyarrow
    from datasets import Dataset

    return Dataset(pyarrow.table({"prompt": ["-"] * 500}), fingerprint="placeholders")


def _config(config_class: Any, folder: str, setup: Setup, **options: Any) -> Any:
    options |= {"disable_dropout": True, "learning_rate": LEARNING_RATE, "max_completion_length": 4096}
    return config_class(folder, max_steps=10**6, **options, **trl_options(setup))


def _train(trainer: Any, turn: Turn, updates: int) -> None:
    trainer.remove_callback(PrinterCallback)
    trainer.add_callback(_EndOfATurn(turn, updates))
    turn.tokens.watch(trainer.model)
    trainer.train()


def trl(turn: Turn, name: str, model: str, rows: int | None, data: Any = None, **options: Any) -> None:
    """Runs the trainer with this name and its own default loss, with `rows` in each micro-batch.

    With None for `rows`, TRL's defaults give an update for each group, with checkpointing. Given `data`, the trainer
    reads its prompts from there, and takes only the responses and the rewards from the rollout.
    """
    trainer_class, config_class = trl_classes(name)
    sampling = _ScriptedSampling(turn, ROWS if rows else GROUP)

    def tokenize_prompts(own_prompts: Any) -> tuple[Any, ...]:
        prompts = sampling.next_prompts()
        own_ids, *about_images = trainer_class._tokenize_prompts(trainer, own_prompts)
        return prompts if data is None else own_ids, *about_images

    if rows:
        options |= {"per_device_train_batch_size": rows, "steps_per_generation": ROWS // rows}
        options |= {"gradient_accumulation_steps": ROWS // rows // UPDATES}
        options.setdefault("gradient_checkpointing", False)

    with tempfile.TemporaryDirectory() as folder:
        config = _config(config_class, folder, turn.setup, **options)
        trainer = trainer_class(model, sampling.rewards, config, data or _placeholder_prompts())
        trainer._tokenize_prompts = tokenize_prompts
        trainer._generate_single_turn = sampling.responses
        _train(trainer, turn, UPDATES if rows else ROWS // GROUP)


def trl_distillation(turn: Turn, packed: bool, student: str, teacher: str, rows: int, **options: Any) -> None:
    """Runs our distillation trainer or TRL's, with its default loss and with `rows` in each micro-batch."""
    from trl import DistillationTrainer

    from tepo_kernels.integrations.trl import PackedDistillationConfig, PackedDistillationTrainer

    sampling = _ScriptedSampling(turn, ROWS // UPDATES)
    options |= {"per_device_train_batch_size": rows, "gradient_accumulation_steps": ROWS // UPDATES // rows}
    options["teacher_model_init_kwargs"] = {"dtype": str(turn.setup.dtype).removeprefix("torch.")}

    with tempfile.TemporaryDirectory() as folder:
        config = _config(PackedDistillationConfig, folder, turn.setup, **options)
        trainer_class = PackedDistillationTrainer if packed else DistillationTrainer
        trainer = trainer_class(student, teacher, config, _placeholder_prompts())
        trainer._tokenize_prompts = lambda _: (sampling.next_prompts(), None)
        trainer._generate_single_turn = lambda *_: sampling.responses()[0]
        turn.tokens.watch(trainer.teacher_models[None])
        _train(trainer, turn, UPDATES)


def _serve(trainer: Trainer, pipe: Connection, setup: Setup) -> None:
    with contextlib.suppress(EOFError):
        trainer(Turn(pipe, setup))


def _take_a_turn(pipe: Connection, rollout: Rollout, _: int) -> Measurement:
    pipe.send(rollout)
    return pipe.recv()


@contextlib.contextmanager
def started(trainers: dict[str, Trainer], setup: Setup) -> Iterator[Callable[[str, Rollout], Case]]:
    """Yields a function that takes a case's title and its rollout, and races the trainers on that."""
    context = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        pipes = {}
        for name, trainer in trainers.items():
            own_end, childs_end = context.Pipe()
            context.Process(target=_serve, args=(trainer, childs_end, setup), daemon=True).start()
            childs_end.close()
            pipes[name] = stack.enter_context(own_end)

        def race(title: str, rollout: Rollout, repeats: int = setup.repeats) -> Case:
            turns = [(Result(name), functools.partial(_take_a_turn, pipe, rollout)) for name, pipe in pipes.items()]
            harness.take_turns(title, turns, repeats)
            return Case(title, [result for result, _ in turns])

        race("a warm-up, which also makes the optimiser's state", groups(ROWS // GROUP, 2, 2), repeats=1)
        yield race
