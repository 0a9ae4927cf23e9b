"""`TEPOTrainer` against TRL's own trainer, on the same rollouts."""

import math
import re
from unittest import mock

import pytest
import torch
from datasets import Dataset
from support.batches import relative_error
from support.models import DISTILGPT2, save_tiny_model
from support.rollouts import trunk_passes
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from tepo_kernels.integrations.trl import TEPOConfig, TEPOTrainer

pytestmark = pytest.mark.filterwarnings("error:The head cannot", "ignore::FutureWarning")


class Gradients(TrainerCallback):
    def __init__(self):
        self.steps = []

    def on_pre_optimizer_step(self, args, state, control, model, **kwargs):
        self.steps.append(torch.cat([p.grad.flatten() for p in model.parameters()]))


def as_if_with_vllm(trainer_class):
    """TRL samples as usual, and its loss finds log-probs from a sampler that is a little off, and once NaN."""

    class WithVllm(trainer_class):
        def _corrects_vllm(self):
            return True

        def _compute_loss(self, model, inputs):
            sampler = (-5.5 + 0.1 * (inputs["completion_ids"] % 7)).masked_fill(
                inputs["completion_ids"] % 11 == 0, math.nan
            )
            with mock.patch.object(self, "use_vllm", True):
                return super()._compute_loss(model, {**inputs, "sampling_per_token_logps": sampler})

    return WithVllm


def train(trainer_class, folder, model_name, learning_rate, **options):
    """Two updates, twice over one rollout. One of its three prompts always gets the same reward."""
    sizes = {"per_device_train_batch_size": 6, "gradient_accumulation_steps": 1, "steps_per_generation": 2}
    sizes.update(num_generations=4, num_iterations=2, max_steps=4, max_completion_length=5)
    quiet = {"report_to": [], "save_strategy": "no", "logging_steps": 1, "disable_tqdm": True}
    plain = {"use_cpu": True, "bf16": False, "optim": "sgd", "disable_dropout": True, "gradient_checkpointing": False}
    args = TEPOConfig(folder, learning_rate=learning_rate, **quiet, **{**sizes, **plain, **options})
    recorder, data = Gradients(), Dataset.from_dict({"prompt": ["One", "Two and two make", "Zero"]})

    def reward(prompts, completion_ids, **kwargs):
        return [float(sum(ids) % 5 * (prompt != "Zero")) for prompt, ids in zip(prompts, completion_ids, strict=True)]

    trainer = trainer_class(
        model := AutoModelForCausalLM.from_pretrained(model_name),
        reward,
        args,
        train_dataset=data,
        processing_class=AutoTokenizer.from_pretrained(model_name, padding_side="left"),
        callbacks=[recorder],
    )
    with trunk_passes(model) as passes:
        trainer.train()
    return recorder.steps, trainer.state.log_history[:4], passes


def assert_same_training(folder, model_name, tolerance, wrap=lambda trainer_class: trainer_class, **options):
    (found, log, passes), (expected, expected_log, _) = (
        train(wrap(c), folder, model_name, **options) for c in (TEPOTrainer, GRPOTrainer)
    )
    assert len(found) == 4 and expected[0].any()
    assert max(map(relative_error, found, expected)) < tolerance
    assert set(log[-1]) == set(expected_log[-1])
    regrouped = options.get("gradient_accumulation_steps", 1) > 1  # these are means of micro-batches' means
    for key in ["loss"] if regrouped else filter(re.compile("entropy|clip_ratio|loss|sampling|kl").match, log[-1]):
        expected_values = pytest.approx([row[key] for row in expected_log], rel=10 * tolerance, abs=10 * tolerance)
        assert [row[key] for row in log] == expected_values, key
    return log, passes


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("tiny"), "granite")


@pytest.mark.slow
def test_gradients_equal_trls_on_distilgpt2(tmp_path):
    log, _ = assert_same_training(tmp_path, DISTILGPT2, 1e-3, learning_rate=0.02, epsilon=0.05)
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
        {"pack": False},
    ],
    ids=lambda options: next(iter(options)),
)
def test_each_option_that_changes_the_loss_is_honoured(tmp_path, tiny, options):
    assert_same_training(tmp_path, tiny, 1e-4, learning_rate=0.1, **options)


@pytest.mark.parametrize(("beta", "tokens"), [(0, [3 + 16, 16 + 16]), (0.5, [3 + 16, 4 + 16, 16 + 16])])
def test_groups_come_together_and_a_unanimous_one_is_dropped_unless_a_term_reaches_it(tmp_path, tiny, beta, tokens):
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3, "steps_per_generation": 3}
    _, passes = assert_same_training(tmp_path, tiny, 1e-4, learning_rate=0.1, beta=beta, **sizes)
    passes = [count for count, with_graph in passes if with_graph]
    assert sorted(count for count in passes[:3] if count > 2) == tokens  # an empty pass takes two


@pytest.mark.parametrize(("accumulation", "early"), [(1, 3), (2, 2), (3, 1), (4, 0)])
def test_old_log_probs_are_found_only_for_micro_batches_after_the_first_step(tmp_path, tiny, accumulation, early):
    """With 3, an epoch ends with a short step."""
    sizes = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": accumulation, "steps_per_generation": 4}
    with mock.patch.object(TEPOTrainer, "_old_logp", autospec=True, side_effect=TEPOTrainer._old_logp) as old_logp:
        assert_same_training(tmp_path, tiny, 1e-4, learning_rate=0.1, epsilon=0.02, **sizes)
    assert old_logp.call_count == early * (2 if accumulation == 3 else 1)


@pytest.mark.parametrize("mode", ["token_truncate", "token_mask", "sequence_truncate", "sequence_mask"])
@pytest.mark.parametrize(
    "rollout",
    [{}, {"num_iterations": 1, "steps_per_generation": 1, "per_device_train_batch_size": 12}],
    ids=["off", "on"],
)
def test_the_correction_for_vllm_runs_on_the_fused_op_off_and_on_policy(tmp_path, tiny, mode, rollout):
    def wrap(trainer_class):
        if trainer_class is TEPOTrainer:
            trainer_class = type("Alone", (TEPOTrainer, NoLoss), {})
        return as_if_with_vllm(trainer_class)

    class NoLoss(GRPOTrainer):
        _compute_loss = None

    options = {"vllm_importance_sampling_mode": mode, "vllm_importance_sampling_clip_max": 1.0, **rollout}
    log, _ = assert_same_training(tmp_path, tiny, 1e-4, wrap, learning_rate=0.1, **options)
    assert any(0 < row["sampling/frac_modified_importance_sampling_ratio"] < 1 for row in log)


@pytest.mark.parametrize("kind", ["opt", "gpt2", "lfm2"])
def test_each_model_numbers_padded_prompts_as_it_does_under_trl(tmp_path, kind):
    """OPT counts the attended tokens, and GPT-2 counts padding too."""
    assert_same_training(tmp_path, save_tiny_model(tmp_path / "model", kind, dropout=0.0), 1e-4, learning_rate=0.1)


@pytest.mark.parametrize("option", [{"importance_sampling_level": "token"}, {"loss_type": "grpo"}])
def test_a_loss_that_is_not_tepo_is_refused_by_name(tmp_path, option):
    args = GRPOConfig(tmp_path, use_cpu=True, bf16=False, **{"importance_sampling_level": "sequence", **option})
    with pytest.raises(ValueError, match=next(iter(option))):
        TEPOTrainer("unused", args=args)
