"""`PackedDistillationTrainer` gives the weights and the logs of TRL's `DistillationTrainer`, from fewer tokens."""

import dataclasses
import inspect
import os
import re
from typing import NamedTuple
from unittest import mock

import datasets
import pytest
import torch
import trl
from accelerate import DistributedType
from accelerate.state import AcceleratorState, PartialState
from peft import LoraConfig
from support import forked
from support.batches import relative_error
from support.models import save_tiny_model
from support.rollouts import trunk_passes
from support.sharding import needs_deepspeed
from support.trl_runs import DEFAULTS, assert_same_logs
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText, AutoProcessor, TrainerCallback
from trl import DistillationConfig, DistillationTrainer

from tepo_kernels import FallbackWarning
from tepo_kernels._head.divergence.loss import LinearDivergenceLoss
from tepo_kernels.integrations.trl import PackedDistillationConfig, PackedDistillationTrainer, distillation

from . import test_trl_images as images
from .test_trl_packed import ending_early, with_tools

pytestmark = pytest.mark.filterwarnings("error::tepo_kernels.FallbackWarning", "ignore::FutureWarning")

SYSTEM = "Think first, and then answer. "
PROMPTS = [SYSTEM + text for text in ("One", "Two and two", "Zero is", "Six", "Half of ten", "Eight?")]
SIZES = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 3, "max_steps": 2}
ONE_ROW = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 6}


class Run(NamedTuple):
    change: torch.Tensor  # of the weights
    log: list
    tokens: int  # that the student ran with a graph
    teachers_tokens: int
    fused_losses: int
    sharding: set  # of the student and the teacher


class CountsTheLastStep(TrainerCallback):
    """The trials run in the first."""

    def __init__(self, *counts):
        self.counts = counts

    def on_step_begin(self, *_, **__):
        for each in self.counts:
            each.clear()


def sharding_of(model):
    weights = list(model.parameters())
    if any(hasattr(weight, "ds_id") for weight in weights):
        return "ZeRO-3"
    return "FSDP2" if any(hasattr(weight, "placements") for weight in weights) else None


def weights_of(model):
    def whole(weight):
        if hasattr(weight, "ds_id"):
            from deepspeed.runtime.zero import GatheredParameters

            with GatheredParameters([weight]):
                return weight.clone()
        return weight.full_tensor() if hasattr(weight, "placements") else weight

    return torch.cat([whole(each).detach().flatten() for each in model.parameters() if each.requires_grad])


def train(trainer_class, folder, student, teacher, data=None, loader=AutoModelForCausalLM, lora=None, **options):
    shared = {name: value for name, value in DEFAULTS.items() if hasattr(DistillationConfig, name)}
    args = PackedDistillationConfig(str(folder), **shared | SIZES | options)
    data = data or datasets.Dataset.from_dict({"prompt": PROMPTS})
    model = loader.from_pretrained(student)
    teachers = (
        {name: loader.from_pretrained(path) for name, path in teacher.items()}
        if isinstance(teacher, dict)
        else loader.from_pretrained(teacher)
    )
    first_teacher = next(iter(teachers.values())) if isinstance(teacher, dict) else teachers
    torch.manual_seed(0)  # for an adapter's first weights
    trainer = trainer_class(
        model=model,
        teacher_model=teachers,
        args=args,
        train_dataset=data,
        eval_dataset=data if "eval_strategy" in options else None,
        processing_class=AutoProcessor.from_pretrained(student, padding_side="left"),
        peft_config=lora,
    )
    before = weights_of(trainer.model)
    with (
        trunk_passes(model) as passes,
        trunk_passes(first_teacher) as teachers_passes,
        mock.patch.object(LinearDivergenceLoss, "apply", wraps=LinearDivergenceLoss.apply) as fused,
    ):
        trainer.add_callback(CountsTheLastStep(passes, teachers_passes))
        trainer.train()
    tokens = sum(count for count, with_a_graph in passes if with_a_graph)
    teachers_tokens = sum(count for count, _ in teachers_passes)
    return Run(
        weights_of(trainer.model) - before,
        trainer.state.log_history[:-1],
        tokens,
        teachers_tokens,
        fused.call_count,
        {sharding_of(model), sharding_of(first_teacher)},
    )


def compare(*arguments, wrap=ending_early, tolerance=1e-4, **options):
    ours, theirs = (
        train(wrap(each), *arguments, **options) for each in (PackedDistillationTrainer, DistillationTrainer)
    )
    assert theirs.change.any() and relative_error(ours.change, theirs.change) < tolerance
    assert_same_logs(ours.log, theirs.log, tolerance)
    return ours, theirs


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """The teacher is wider, and each side has its own scale."""
    folder = tmp_path_factory.mktemp("models")
    return save_tiny_model(folder / "student", "granite"), save_tiny_model(folder / "teacher", "cohere", hidden_size=48)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"beta": 0.0, "temperature": 0.7, **ONE_ROW, "gradient_checkpointing": True},
        {"beta": 0.3, "per_device_train_batch_size": 6, "gradient_accumulation_steps": 1, "max_logits_bytes": 8000},
    ],
    ids=["default", "forward KL at one row", "JSD in one micro-batch"],
)
def test_each_beta_gives_trls_weights_and_logs_and_both_models_run_the_system_prompt_once(tmp_path, models, options):
    ours, theirs = compare(tmp_path, *models, **options)
    assert ours.fused_losses > 0
    assert ours.tokens < theirs.tokens / 2 and ours.teachers_tokens < theirs.teachers_tokens / 1.5
    assert ours.log[0]["tokens_run_fraction"] < 0.6


def test_tools_lora_and_evaluation(tmp_path, models):
    lora = LoraConfig(r=2, target_modules=["q_proj", "v_proj"], init_lora_weights=False)
    evaluation = {"eval_strategy": "steps", "eval_steps": 1, "per_device_eval_batch_size": 3}
    ours, _ = compare(tmp_path, *models, wrap=with_tools, lora=lora, gradient_checkpointing=True, **evaluation)
    assert sum("eval_entropy" in row for row in ours.log) == 2


def two_teachers(folder, models):
    """On one rank or two, some micro-batches have no row for one of them."""
    teachers = {"first": models[1], "second": save_tiny_model(folder / "second", "llama")}
    return teachers, datasets.Dataset.from_dict({"prompt": PROMPTS, "teacher_id": [*["first"] * 4, *["second"] * 2]})


def test_several_teachers(tmp_path, models):
    ours, _ = compare(tmp_path, models[0], *two_teachers(tmp_path, models))
    assert "teacher/second/jsd" in ours.log[0]


def test_a_teacher_that_counts_padding_as_positions_borrows_no_prefix(tmp_path, models):
    compare(tmp_path, models[0], save_tiny_model(tmp_path / "teacher", "gpt2"), **ONE_ROW)


def test_a_teacher_whose_rotary_embedding_follows_the_width_keeps_trls_micro_batches(tmp_path, models):
    with pytest.warns(FallbackWarning, match="the teacher's rotary embedding"):
        compare(tmp_path, models[0], save_tiny_model(tmp_path / "teacher", "LongRoPE"))


@pytest.mark.parametrize("kind", ["llava", "gemma3"])
def test_images(tmp_path, kind):
    student = images.save_model(tmp_path / "student", kind)
    teacher = AutoModelForImageTextToText.from_pretrained(student)
    for weight in teacher.parameters():
        weight.data += 0.05 * torch.randn_like(weight)
    teacher.save_pretrained(tmp_path / "teacher")

    data = datasets.Dataset.from_dict(images.draw_problems(tmp_path)).cast_column(
        "images", datasets.List(datasets.Image())
    )
    options = {"gradient_accumulation_steps": 2, "generation_kwargs": {"suppress_tokens": [93, 94, 96]}}
    ours, _ = compare(tmp_path, student, tmp_path / "teacher", data, AutoModelForImageTextToText, **options)
    assert ours.fused_losses > 0


@pytest.mark.parametrize("name", ["_compute_loss", "compute_loss"])
def test_a_subclass_with_its_own_loss_gets_trls_forward_pass(tmp_path, models, name):
    def doubled(trainer_class):
        def method(self, *args, **kwargs):
            result = getattr(trainer_class, name)(self, *args, **kwargs)
            return (2 * result[0], *result[1:]) if isinstance(result, tuple) else 2 * result

        return type("Doubled", (trainer_class,), {name: method})

    with pytest.warns(FallbackWarning, match=f"since {name} is overridden"):
        ours, _ = compare(tmp_path, *models, wrap=doubled, max_steps=1)
    assert ours.fused_losses == 0


def test_the_config_has_trls_defaults():
    ours, theirs = (
        {each.name: each.default for each in dataclasses.fields(config)}
        for config in (PackedDistillationConfig, DistillationConfig)
    )
    assert ours.items() >= theirs.items() and ours.keys() - theirs.keys() == {
        "pack",
        "max_logits_bytes",
        "max_layer_tokens",
    }


@pytest.mark.parametrize("name", [*distillation._LOSS_METHODS, "_forward_redirection", "_buffered_inputs", "_step"])
def test_trl_still_has_the_private_name(name):
    assert re.search(rf"(def |self\.){name}\b", inspect.getsource(DistillationTrainer))


def let_accelerate_shard_on_a_cpu():
    """It takes its FSDP plug-in only on an accelerator, though FSDP2 itself runs anywhere."""
    own_init = AcceleratorState.__init__

    def init(self, *args, fsdp_plugin=None, **kwargs):
        own_init(self, *args, fsdp_plugin=fsdp_plugin, **kwargs)
        if fsdp_plugin is not None:
            self.distributed_type = DistributedType.FSDP
            self.fsdp_plugin = fsdp_plugin
            # Each later `AcceleratorState()` copies its type from there.
            PartialState._shared_state["distributed_type"] = DistributedType.FSDP

    AcceleratorState.__init__ = init


def on_a_rank(folder, models, sharding):
    folder /= os.environ["RANK"]
    arguments = models
    options = {"per_device_train_batch_size": 1, "gradient_checkpointing": True}
    if sharding == "ZeRO-3":
        from tepo_kernels._compat import deepspeed_internals

        os.environ["ACCELERATE_USE_DEEPSPEED"] = "true"
        deepspeed_internals.skip_shared_memory_collectives()
        sizes = ["train_micro_batch_size_per_gpu", "gradient_accumulation_steps", "gradient_clipping"]
        stage = {"stage": 3, "overlap_comm": False, "stage3_param_persistence_threshold": 0}
        options["deepspeed"] = dict.fromkeys(sizes, "auto") | {
            "zero_allow_untested_optimizer": True,
            "zero_optimization": stage,
        }
    if sharding == "FSDP2":
        let_accelerate_shard_on_a_cpu()
        options |= {"fsdp": True, "fsdp_config": {"version": 2, "cpu_ram_efficient_loading": False}}
    else:
        arguments = (models[0], *two_teachers(folder, models))
    ours, theirs = compare(folder, *arguments, **options)
    expected = {None if sharding == "DDP" else sharding}
    if sharding == "FSDP2" and trl.__version__.startswith("1.20."):
        expected.add(None)  # That version keeps the teacher whole.
    assert ours.sharding == expected
    return ours.fused_losses > 0 and ours.tokens < theirs.tokens / 1.5


@pytest.mark.parametrize(
    "sharding", ["DDP", "FSDP2", pytest.param("ZeRO-3", marks=[pytest.mark.slow, needs_deepspeed])]
)
def test_on_two_ranks(tmp_path, models, sharding):
    assert forked.call(on_a_rank, tmp_path, models, sharding, ranks=2) == [True, True]
