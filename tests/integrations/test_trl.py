"""`TEPOTrainer` against TRL's own trainer, on the same rollouts."""

import pytest
import torch
from datasets import Dataset
from support.batches import relative_error
from support.models import DISTILGPT2, save_tiny_model
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from tepo_kernels.integrations.trl import TEPOConfig, TEPOTrainer

pytestmark = pytest.mark.filterwarnings("error:The head cannot be fused")


class Gradients(TrainerCallback):
    def __init__(self):
        self.steps = []

    def on_pre_optimizer_step(self, args, state, control, model, **kwargs):
        self.steps.append(torch.cat([p.grad.flatten() for p in model.parameters()]))


def train(trainer_class, folder, model_name, learning_rate, **options):
    """Two updates of two micro-batches each, twice over one rollout."""
    sizes = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2, "steps_per_generation": 4}
    sizes.update(num_generations=4, num_iterations=2, max_steps=4, max_completion_length=5)
    quiet = {"report_to": [], "save_strategy": "no", "logging_steps": 1, "disable_tqdm": True}
    plain = {"use_cpu": True, "bf16": False, "optim": "sgd", "disable_dropout": True, "gradient_checkpointing": False}
    args = TEPOConfig(folder, learning_rate=learning_rate, **sizes, **quiet, **{**plain, **options})
    recorder, data = Gradients(), Dataset.from_dict({"prompt": ["One", "Two and two make"] * 2})

    def reward(completion_ids, **kwargs):
        return [float(sum(ids) % 5) for ids in completion_ids]

    trainer = trainer_class(
        AutoModelForCausalLM.from_pretrained(model_name),
        reward,
        args,
        train_dataset=data,
        processing_class=AutoTokenizer.from_pretrained(model_name, padding_side="left"),
        callbacks=[recorder],
    )
    trainer.train()
    return recorder.steps, trainer.state.log_history[:4]


def assert_same_training(folder, model_name, tolerance, **options):
    (found, log), (expected, expected_log) = (
        train(c, folder, model_name, **options) for c in (TEPOTrainer, GRPOTrainer)
    )
    assert len(found) == 4 and expected[0].any()
    assert max(map(relative_error, found, expected)) < tolerance
    assert set(log[-1]) == set(expected_log[-1])
    for key in [key for key in log[-1] if key.startswith(("entropy", "clip_ratio", "loss", "sampling", "kl"))]:
        assert [row[key] for row in log] == pytest.approx([row[key] for row in expected_log], abs=10 * tolerance), key
    return log


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("tiny"), "gemma2")


@pytest.mark.slow
def test_gradients_equal_trls_on_distilgpt2(tmp_path):
    log = assert_same_training(tmp_path, DISTILGPT2, 1e-3, learning_rate=0.02, epsilon=0.05)
    assert any(row["clip_ratio/region_mean"] for row in log)


@pytest.mark.parametrize(
    "options",
    [
        {"epsilon": 0.01, "epsilon_high": 0.03, "temperature": 0.7, "gradient_checkpointing": True},
        {"beta": 0.5},
        {"delta": 0.99},
        {"top_entropy_quantile": 0.5},
        {"entropy_coef": 0.1},
        {"off_policy_mask_threshold": 0.0},
        {"cast_lm_head_to_fp32": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_each_option_that_changes_the_loss_is_honoured(tmp_path, tiny, options):
    assert_same_training(tmp_path, tiny, 1e-4, learning_rate=0.1, **options)


@pytest.mark.parametrize("kind", ["opt", "gpt2"])
def test_each_model_numbers_padded_prompts_as_it_does_under_trl(tmp_path, kind):
    """OPT counts the attended tokens, and GPT-2 counts padding too."""
    assert_same_training(tmp_path, save_tiny_model(tmp_path / "model", kind), 1e-4, learning_rate=0.1)


@pytest.mark.parametrize("option", [{"importance_sampling_level": "token"}, {"loss_type": "grpo"}])
def test_a_loss_that_is_not_tepo_is_refused_by_name(tmp_path, option):
    args = GRPOConfig(tmp_path, use_cpu=True, bf16=False, **{"importance_sampling_level": "sequence", **option})
    with pytest.raises(ValueError, match=next(iter(option))):
        TEPOTrainer("unused", args=args)
