"""These helpers train with one of our trainers and with TRL's own on the same rollouts, and compare the two."""

import math
from typing import NamedTuple
from unittest import mock

import pytest
import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainerCallback
from trl import GRPOTrainer, RLOOTrainer

from tepo_kernels.integrations.trl import (
    PackedGRPOConfig,
    PackedGRPOTrainer,
    PackedRLOOConfig,
    PackedRLOOTrainer,
    TEPOConfig,
    TEPOTrainer,
)

from .batches import relative_error
from .rollouts import fused_head, trunk_passes, watch_tokens

PROMPTS = ("One", "Two and two make", "Zero")  # The last always gets the same reward.
DEFAULTS = {
    # Four optimiser steps: two passes over one rollout of two micro-batches.
    "per_device_train_batch_size": 6,
    "gradient_accumulation_steps": 1,
    "steps_per_generation": 2,
    "num_generations": 4,
    "num_iterations": 2,
    "max_steps": 4,
    "max_completion_length": 5,
    "learning_rate": 0.1,
    "optim": "sgd",
    "use_cpu": True,
    "bf16": False,
    "disable_dropout": True,
    "gradient_checkpointing": False,
    "report_to": [],
    "save_strategy": "no",
    "logging_steps": 1,
    "disable_tqdm": True,
}


class Pair(NamedTuple):
    ours: type
    theirs: type
    config: type


GRPO = Pair(PackedGRPOTrainer, GRPOTrainer, PackedGRPOConfig)
RLOO = Pair(PackedRLOOTrainer, RLOOTrainer, PackedRLOOConfig)
TEPO = Pair(TEPOTrainer, GRPOTrainer, TEPOConfig)


class Run(NamedTuple):
    gradients: list  # of each optimiser step
    log: list
    passes: list  # the tokens of each pass through the embedding, and whether it had a graph
    tokens: list  # of each call of the last layer's widest product
    fused_losses: int

    @property
    def trained_tokens(self):
        return [count for count, with_a_graph in self.passes if with_a_graph]


class Gradients(TrainerCallback):
    def __init__(self):
        self.steps = []

    def on_pre_optimizer_step(self, args, state, control, model, **kwargs):
        trained = [p for p in model.parameters() if p.requires_grad]
        self.steps.append(torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in trained]))


def reward(prompts, completion_ids, **kwargs):
    return [float(sum(ids) % 5 * ("Zero" not in prompt)) for prompt, ids in zip(prompts, completion_ids, strict=True)]


def train(trainer_class, config_class, folder, model_name, prompts=PROMPTS, arguments=None, resume=None, **options):
    """`arguments` go to the trainer, and `options` to its config."""
    recorder = Gradients()
    model = AutoModelForCausalLM.from_pretrained(model_name)
    args = config_class(str(folder), **DEFAULTS | options)
    data = Dataset.from_dict({"prompt": list(prompts)})
    tokens = watch_tokens(model)
    torch.manual_seed(0)  # for an adapter's first weights
    trainer = trainer_class(
        model,
        reward,
        args,
        train_dataset=data,
        eval_dataset=data if "eval_strategy" in options else None,
        processing_class=AutoTokenizer.from_pretrained(model_name, padding_side="left"),
        callbacks=[recorder],
        **arguments or {},
    )
    with trunk_passes(model) as passes, fused_head() as fused:
        trainer.train(resume)
    return Run(recorder.steps, trainer.state.log_history[:-1], passes, tokens, fused.call_count)


def assert_same_logs(ours, theirs, tolerance, ignored=()):
    for found, expected in zip(ours, theirs, strict=True):
        assert set(found) - {"tokens_run_fraction"} == set(expected)
        for key, value in expected.items():
            if not any(word in key for word in ("time", "per_second", *ignored)):
                assert found[key] == pytest.approx(value, rel=10 * tolerance, abs=tolerance, nan_ok=True), key


def assert_same_training(pair, folder, model_name, tolerance=1e-4, wrap=lambda cls: cls, ignored=(), **options):
    """Compares the gradient of every step, and every logged value but the times and the `ignored` ones."""
    ours = train(wrap(pair.ours), pair.config, folder, model_name, **options)
    theirs = train(wrap(pair.theirs), pair.config, folder, model_name, **options)
    assert len(ours.gradients) == len(theirs.gradients) > 0 and theirs.gradients[0].any()
    assert max(map(relative_error, ours.gradients, theirs.gradients)) < tolerance
    assert_same_logs(ours.log, theirs.log, tolerance, ignored)
    return ours


def as_if_with_vllm(trainer_class):
    """TRL samples as usual, and gets log-probs from a sampler that is a little off, and now and then has none."""

    class WithVllm(trainer_class):
        def __init__(self, *args, **kwargs):
            super().__init__(*args, **kwargs)
            self.use_vllm = True
            self.vllm_generation = mock.Mock()

        def _generate_single_turn(self, *arguments):
            with mock.patch.object(self, "use_vllm", False):
                ids, _, *others = super()._generate_single_turn(*arguments)
            logp = [[-5.5 + 0.1 * (token % 7) if token % 11 else math.nan for token in row] for row in ids]
            return ids, logp, *others

    return WithVllm


def as_if_with_top_p(trainer_class):
    """The sampler also gives a few ids for each token, and the token itself is among them."""

    class WithSupport(trainer_class):
        def _generate_single_turn(self, *arguments):
            ids, logp, _ = super()._generate_single_turn(*arguments)
            return ids, logp, [[[(token + 7 * n) % 257 for n in range(1 + token % 4)] for token in row] for row in ids]

    return WithSupport
