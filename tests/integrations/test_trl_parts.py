"""At one row a micro-batch, TRL's trainers still run each prompt once, and keep TRL's weights and logs."""

import os
from unittest import mock

import numpy as np
import pytest
from peft import LoraConfig
from support import forked
from support.models import save_tiny_model
from support.rollouts import prepared
from support.sharding import needs_deepspeed
from support.trl_runs import GRPO, RLOO, TEPO, assert_same_training, train
from transformers import AutoModelForCausalLM

from tepo_kernels import FallbackWarning, trunk
from tepo_kernels._check import prediction, savings, tokens
from tepo_kernels.integrations.trl import TEPOConfig

from .test_trl_packed import ending_early

pytestmark = pytest.mark.filterwarnings("error:The head cannot", "error:The trunk cannot", "ignore::FutureWarning")

SYSTEM = "Think first, and then answer. "
PROMPTS = tuple(
    SYSTEM + text for text in ("One, and one, and one more make", "Two and two make, in all", "Zero is left")
)
DISTINCT = len(SYSTEM) + sum(len(prompt) - len(SYSTEM) for prompt in PROMPTS)
ONE_ROW = {
    "prompts": PROMPTS,
    "per_device_train_batch_size": 1,
    "gradient_accumulation_steps": 12,
    "steps_per_generation": 12,
    "max_steps": 2,
    "gradient_checkpointing": True,
}
TWO_STEPS = ONE_ROW | {"gradient_accumulation_steps": 6}


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("tiny"), "granite")


@pytest.mark.parametrize(
    ("pair", "options"),
    [
        (GRPO, ONE_ROW),
        (GRPO, ONE_ROW | {"beta": 0.5, "loss_type": "grpo"}),
        (GRPO, TWO_STEPS | {"log_entropy": "trained", "loss_type": "bnpo"}),
        (RLOO, TWO_STEPS | {"beta": 0.5, "arguments": {"peft_config": LoraConfig(r=2, target_modules=["k_proj"])}}),
    ],
    ids=["default", "kl", "two steps", "rloo with lora"],
)
def test_one_row_a_micro_batch(tmp_path, tiny, pair, options):
    ignored = ["entropy"] if "log_entropy" in options else []
    run = assert_same_training(pair, tmp_path, tiny, wrap=ending_early, ignored=ignored, **options)
    assert sum(run.trained_tokens) < 2 * (DISTINCT + 12 * 5)
    assert max(run.trained_tokens) <= len(PROMPTS[0]) + 4


def test_the_reference_pass_runs_each_prefix_once(tmp_path, tiny):
    with mock.patch.object(trunk, "logprobs", wraps=trunk.logprobs) as logprobs:
        train(GRPO.ours, GRPO.config, tmp_path, tiny, beta=0.5, num_iterations=1, **ONE_ROW | {"max_steps": 1})
    scorers = [call.args[0] for call in logprobs.call_args_list if call.args[0].stop is not None]
    assert sum(len(scorer.batch.all_rows) for scorer in scorers) == 12
    assert DISTINCT < sum(scorer.tokens_run for scorer in scorers) < DISTINCT + 12 * 5


def test_the_tepo_trainer_shares_too(tmp_path, tiny):
    at_once = ONE_ROW | {"per_device_train_batch_size": 12, "gradient_accumulation_steps": 1, "steps_per_generation": 1}
    parts, whole = (train(TEPO.ours, TEPOConfig, tmp_path, tiny, **options) for options in (ONE_ROW, at_once))
    assert max(float((a - b).norm() / b.norm()) for a, b in zip(parts.gradients, whole.gradients, strict=True)) < 1e-4
    assert sum(parts.trained_tokens) <= sum(whole.trained_tokens) + 2 * len(parts.trained_tokens)


def test_under_a_routers_loss_each_micro_batch_runs_its_own_prompt(tmp_path):
    model = save_tiny_model(tmp_path / "model", "qwen3_moe")
    with pytest.warns(match="keeps TRL's micro-batches"):
        run = assert_same_training(GRPO, tmp_path, model, router_aux_loss_coef=0.1, **ONE_ROW | {"max_steps": 1})
    assert len(run.trained_tokens) == 12 and min(run.trained_tokens) > len(PROMPTS[2])


def test_under_dropout_they_do_so_too_and_the_user_hears_how_to_change_that(tmp_path):
    model = save_tiny_model(tmp_path / "model", "granite", attention_dropout=0.1)
    with pytest.warns(FallbackWarning, match="since the model has dropout"):
        run = train(GRPO.ours, GRPO.config, tmp_path, model, disable_dropout=False, **ONE_ROW | {"max_steps": 1})
    assert sum(run.trained_tokens) > 2 * (DISTINCT + 12 * 5)


def test_the_report_on_a_users_data_predicts_the_tokens_that_run(tmp_path, tiny):
    groups = {}

    class Recording(GRPO.ours):
        def _calculate_rewards(self, inputs, prompts, completions, completion_ids):
            rewards = super()._calculate_rewards(inputs, prompts, completions, completion_ids)
            for prompt, completion, reward in zip(prompts, completion_ids, rewards[:, 0].tolist(), strict=True):
                ids = np.array(self.processing_class.encode(prompt) + completion)
                row = tokens.Row(ids, np.arange(len(ids)) >= len(ids) - len(completion))
                group = groups.setdefault(prompt, savings.Group([], []))
                group.episodes.append(tokens.Episode(row, [row]))
                group.rewards.append(reward)
            return rewards

    run = train(Recording, GRPO.config, tmp_path, tiny, **ONE_ROW | {"max_steps": 1})
    model = AutoModelForCausalLM.from_pretrained(tiny)
    step = prediction.Step(groups=3, size=trunk.LikeRows(1))
    expected = prediction.predict(prepared(model), list(groups.values()), step, False)[trunk.ZeroAdvantage.SCORE]
    padded = 12 * (len(PROMPTS[0]) + 5)
    assert sum(run.trained_tokens) == expected.with_a_graph
    assert run.log[0]["tokens_run_fraction"] * padded == pytest.approx(sum(expected))


def on_a_rank(folder, model):
    options = ONE_ROW | {"gradient_accumulation_steps": 6, "steps_per_generation": 6, "beta": 0.5}
    return sum(assert_same_training(GRPO, folder, model, wrap=ending_early, **options).trained_tokens)


def test_on_two_ranks(tmp_path, tiny):
    assert sum(forked.call(on_a_rank, tmp_path, tiny, ranks=2)) < 2 * (2 * DISTINCT + 12 * 5)


def under_zero_3(folder, model):
    from tepo_kernels._compat import deepspeed_internals

    os.environ["ACCELERATE_USE_DEEPSPEED"] = "true"
    deepspeed_internals.skip_shared_memory_collectives()
    sizes = dict.fromkeys(
        ["train_micro_batch_size_per_gpu", "gradient_accumulation_steps", "gradient_clipping"], "auto"
    )
    config = sizes | {"zero_allow_untested_optimizer": True, "zero_optimization": {"stage": 3, "overlap_comm": False}}
    options = ONE_ROW | {"gradient_accumulation_steps": 6, "steps_per_generation": 6, "deepspeed": config}
    runs = [train(trainer, GRPO.config, folder, model, **options) for trainer in (GRPO.ours, GRPO.theirs)]
    return [([row[key] for row in run.log for key in ("grad_norm", "loss")], sum(run.trained_tokens)) for run in runs]


@pytest.mark.slow
@needs_deepspeed
def test_under_zero_3_every_micro_batch_runs_and_still_borrows(tmp_path, tiny):
    for (our_log, our_tokens), (their_log, their_tokens) in forked.call(under_zero_3, tmp_path, tiny, ranks=2):
        assert our_log == pytest.approx(their_log, abs=1e-5) and our_tokens < their_tokens / 3
