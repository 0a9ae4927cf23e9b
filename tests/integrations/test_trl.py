"""`TEPOTrainer` against TRL's own trainer, on the same rollouts."""

import math
import re
from unittest import mock

import pytest
import torch
from datasets import Dataset
from support import forked
from support.batches import relative_error
from support.models import DISTILGPT2, save_tiny_model
from support.rollouts import fused_head, trunk_passes, watch_tokens
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainerCallback
from trl import GRPOConfig, GRPOTrainer

from tepo_kernels._op.support import Candidates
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


def train(trainer_class, folder, model_name, learning_rate, prompts=("One", "Two and two make", "Zero"), **options):
    """Two updates, twice over one rollout. One of its three prompts always gets the same reward."""
    sizes = {"per_device_train_batch_size": 6, "gradient_accumulation_steps": 1, "steps_per_generation": 2}
    sizes.update(num_generations=4, num_iterations=2, max_steps=4, max_completion_length=5)
    quiet = {"report_to": [], "save_strategy": "no", "logging_steps": 1, "disable_tqdm": True}
    plain = {"use_cpu": True, "bf16": False, "optim": "sgd", "disable_dropout": True, "gradient_checkpointing": False}
    args = TEPOConfig(folder, learning_rate=learning_rate, **quiet, **{**sizes, **plain, **options})
    recorder, data = Gradients(), Dataset.from_dict({"prompt": list(prompts)})

    def reward(prompts, completion_ids, **kwargs):
        return [
            float(sum(ids) % 5 * ("Zero" not in prompt)) for prompt, ids in zip(prompts, completion_ids, strict=True)
        ]

    trainer = trainer_class(
        model := AutoModelForCausalLM.from_pretrained(model_name),
        reward,
        args,
        train_dataset=data,
        processing_class=AutoTokenizer.from_pretrained(model_name, padding_side="left"),
        callbacks=[recorder],
    )
    tokens = watch_tokens(model)
    with trunk_passes(model) as passes, fused_head() as fused:
        trainer.train()
    trainer.state.log_history[0]["watched"] = tokens, fused.call_count
    return recorder.steps, trainer.state.log_history[:4], passes


def assert_same_training(folder, model_name, tolerance, wrap=lambda trainer_class: trainer_class, **options):
    (found, log, passes), (expected, expected_log, _) = (
        train(wrap(c), folder, model_name, **options) for c in (TEPOTrainer, GRPOTrainer)
    )
    assert len(found) == 4 and expected[0].any()
    assert max(map(relative_error, found, expected)) < tolerance
    assert set(log[-1]) == {*expected_log[-1], "tokens_run_fraction"}
    regrouped = options.get("gradient_accumulation_steps", 1) > 1  # TRL's are then means of micro-batches' means
    for key in (
        ["loss"]
        if regrouped or "log_entropy" in options
        else filter(re.compile("entropy|clip_ratio|loss|sampling|kl|aux").match, log[-1])
    ):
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
    assert sorted(passes[: len(tokens)]) == tokens and len(passes) == 4 * len(tokens)


@pytest.mark.parametrize(("accumulation", "later"), [(1, [3]), (2, [2]), (3, [1, 1]), (4, [])])
def test_old_log_probs_are_found_only_for_micro_batches_after_the_first_step(tmp_path, tiny, accumulation, later):
    """With 3, an epoch ends with a short step."""
    sizes = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": accumulation, "steps_per_generation": 4}
    counts, find = [], TEPOTrainer._find_old_logp

    def counting(self, rollout, old):
        counts.append(len(rollout.unseen))
        find(self, rollout, old)

    with mock.patch.object(TEPOTrainer, "_find_old_logp", counting):
        assert_same_training(tmp_path, tiny, 1e-4, learning_rate=0.1, epsilon=0.02, **sizes)
    assert list(filter(None, counts)) == later


@pytest.mark.parametrize("iterations", [1, 2])
def test_after_a_short_step_at_an_epochs_end_each_step_still_has_trls_rows(tmp_path, tiny, iterations):
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3, "steps_per_generation": 4}
    prompts = [f"Case {n}" for n in range(6)]
    assert_same_training(tmp_path, tiny, 1e-4, learning_rate=0.1, prompts=prompts, num_iterations=iterations, **sizes)


@pytest.mark.parametrize("kind", ["qwen2", "lfm2"])
@pytest.mark.parametrize("log_entropy", ["all", "trained"])
def test_a_prefix_is_shared_by_prompts_of_any_length_and_the_share_is_logged(tmp_path, kind, log_entropy):
    prompts = [f"A long example, solved. {text}" for text in ("One", "Two and two", "Zero")]
    sizes = {"per_device_train_batch_size": 12, "steps_per_generation": 1, "num_iterations": 1}
    model = save_tiny_model(tmp_path / "model", kind)
    log, _ = assert_same_training(
        tmp_path, model, 1e-4, learning_rate=0.1, prompts=prompts, log_entropy=log_entropy, **sizes
    )
    (tokens, fused), passes = log[0]["watched"], 2 if log_entropy == "all" else 1
    assert tokens[-1] == pytest.approx(24 + 3 + 11 + 8 * 4, abs=2) and fused == 4
    assert log[-1]["tokens_run_fraction"] == pytest.approx(sum(tokens[-passes:]) / (12 * 40))


def test_logged_entropy_is_the_mean_over_a_steps_tokens_however_its_rows_are_cut(tmp_path, tiny):
    """TRL's mean of means equals that only where a step has one micro-batch."""
    whole = {"per_device_train_batch_size": 12, "steps_per_generation": 1}
    cut = {"per_device_train_batch_size": 2, "steps_per_generation": 6, "gradient_accumulation_steps": 6}
    options = {"mask_truncated_completions": True, "generation_kwargs": {"eos_token_id": list(range(30))}}
    (_, found, _), (_, expected, _) = (
        train(kind, tmp_path, tiny, 0.0, num_iterations=1, **options, **sizes)
        for kind, sizes in ((TEPOTrainer, cut), (GRPOTrainer, whole))
    )
    assert found[0]["entropy"] == pytest.approx(expected[0]["entropy"], rel=1e-5)


def test_log_entropy_names_its_choices(tmp_path):
    with pytest.raises(ValueError, match="'all' or 'trained'"):
        TEPOConfig(tmp_path, log_entropy="none")


@pytest.mark.parametrize("kind", ["qwen3_moe", "gpt_oss"])
@pytest.mark.parametrize(
    "options",
    [{"gradient_checkpointing": True}, {"beta": 0.5}, {"log_entropy": "trained", "gradient_accumulation_steps": 2}],
    ids=lambda options: next(iter(options)),
)
def test_a_mixture_of_experts_shares_its_prefixes_and_gets_trls_auxiliary_loss(tmp_path, kind, options):
    model = save_tiny_model(tmp_path / "model", kind, router_aux_loss_coef=0.5, output_router_logits=False)
    log, _ = assert_same_training(tmp_path, model, 1e-4, learning_rate=0.1, **options)
    assert all(row["aux_loss"] > 1 and row["tokens_run_fraction"] < 0.7 for row in log)
    assert bool(log[0]["watched"][1]) != ("beta" in options)


def test_a_head_in_fp32_is_fused_beside_a_trunk_in_bf16(tmp_path, tiny):
    options = {"cast_lm_head_to_fp32": True, "bf16": True, "pack": False, "max_steps": 1}
    (found, log, _), (expected, expected_log, _) = (
        train(c, tmp_path, tiny, 0.1, **options) for c in (TEPOTrainer, GRPOTrainer)
    )
    head = slice(-257 * 32, None)  # its gradient has seen no rounding but the trunk's, which is the same
    assert relative_error(found[0][head], expected[0][head]) < 1e-5 and log[0]["watched"][1] == 1
    assert log[0]["entropy"] == pytest.approx(expected_log[0]["entropy"], rel=1e-6)


def as_if_with_top_p(trainer_class):
    """The sampler also gives a few ids for each token, itself among them."""

    class WithSupport(trainer_class):
        def _generate_single_turn(self, *arguments):
            ids, logprobs, _ = super()._generate_single_turn(*arguments)
            return (
                ids,
                logprobs,
                [[[(token + 7 * n) % 257 for n in range(1 + token % 4)] for token in row] for row in ids],
            )

    return WithSupport


@pytest.mark.parametrize(
    "options",
    [
        {"gradient_accumulation_steps": 2},
        {"epsilon": 0.02},
        {"beta": 0.5},
        {"entropy_coef": 0.1},
        {"log_entropy": "trained"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_sampling_mask_runs_on_its_rows_of_the_head(tmp_path, tiny, options):
    with mock.patch.object(Candidates, "of", wraps=Candidates.of) as gathered:
        log, _ = assert_same_training(tmp_path, tiny, 1e-4, as_if_with_top_p, learning_rate=0.1, **options)
    assert gathered.call_count >= 4 and all((row["entropy"] < math.log(4)) == ("log_entropy" in options) for row in log)


def on_a_rank(folder, model):
    sizes = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 3, "steps_per_generation": 3}
    found, expected = (train(kind, folder, model, 0.1, **sizes)[0] for kind in (TEPOTrainer, GRPOTrainer))
    return max(map(relative_error, found, expected))


def test_two_ranks_agree_on_their_turns(tmp_path, tiny):
    assert max(forked.call(on_a_rank, tmp_path, tiny, ranks=2)) < 1e-4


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
