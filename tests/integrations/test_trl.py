"""`TEPOTrainer` against TRL's own trainer, on the same rollouts."""

import logging
import math
from unittest import mock

import pytest
from support import forked, trl_runs
from support.batches import relative_error
from support.models import DISTILGPT2, save_tiny_model
from support.trl_runs import TEPO, as_if_with_top_p, as_if_with_vllm, train
from trl import GRPOConfig, GRPOTrainer

from tepo_kernels._op.support import Candidates
from tepo_kernels.integrations.trl import TEPOConfig, TEPOTrainer

pytestmark = pytest.mark.filterwarnings("error:The head cannot", "ignore::FutureWarning")


def assert_same_training(folder, model_name, tolerance=1e-4, **options):
    """TRL logs the means of the metrics of a step's micro-batches, and TEPOTrainer logs those of the whole step."""
    ignored = ["entropy"] if "log_entropy" in options else []
    if options.get("gradient_accumulation_steps", 1) > 1:
        ignored += ["entropy", "low_min", "high_max", "kl"]
    return trl_runs.assert_same_training(TEPO, folder, model_name, tolerance, ignored=ignored, **options)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("tiny"), "granite")


@pytest.mark.slow
def test_gradients_equal_trls_on_distilgpt2(tmp_path):
    run = assert_same_training(tmp_path, DISTILGPT2, 1e-3, learning_rate=0.02, epsilon=0.05)
    assert any(row["clip_ratio/region_mean"] for row in run.log)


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
    assert_same_training(tmp_path, tiny, **options)


@pytest.mark.parametrize(("beta", "tokens"), [(0, [3 + 16, 16 + 16]), (0.5, [3 + 16, 4 + 16, 16 + 16])])
def test_groups_come_together_and_a_unanimous_one_is_dropped_unless_a_term_reaches_it(tmp_path, tiny, beta, tokens):
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3, "steps_per_generation": 3}
    run = assert_same_training(tmp_path, tiny, beta=beta, **sizes)
    passes = run.trained_tokens
    assert sorted(passes[: len(tokens)]) == tokens and len(passes) == 4 * len(tokens)


@pytest.mark.parametrize(("accumulation", "later"), [(1, [3]), (2, [2]), (3, [1, 1]), (4, [])])
def test_old_log_probs_are_found_only_for_micro_batches_after_the_first_step(tmp_path, tiny, accumulation, later):
    """With 3, an epoch ends with a short step."""
    sizes = {"per_device_train_batch_size": 3, "gradient_accumulation_steps": accumulation, "steps_per_generation": 4}
    counts = []
    score = TEPOTrainer._score_later_steps_on_policy

    def counting(self, *arguments):
        if self._step_state.old_logp is not None:
            counts.append(len(self._step_state.old_logp.unscored_batches))
        score(self, *arguments)

    with mock.patch.object(TEPOTrainer, "_score_later_steps_on_policy", counting):
        assert_same_training(tmp_path, tiny, epsilon=0.02, **sizes)
    assert list(filter(None, counts)) == later


@pytest.mark.parametrize("iterations", [1, 2])
def test_after_a_short_step_at_an_epochs_end_each_step_still_has_trls_rows(tmp_path, tiny, iterations):
    sizes = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3, "steps_per_generation": 4}
    prompts = [f"Case {n}" for n in range(6)]
    assert_same_training(tmp_path, tiny, prompts=prompts, num_iterations=iterations, **sizes)


@pytest.mark.parametrize("kind", ["qwen2", "gemma2"])
@pytest.mark.parametrize("log_entropy", ["all", "trained"])
def test_a_prefix_is_shared_by_prompts_of_any_length_and_the_share_is_logged(tmp_path, kind, log_entropy):
    prompts = [f"A long example, solved. {text}" for text in ("One", "Two and two", "Zero")]
    sizes = {"per_device_train_batch_size": 12, "steps_per_generation": 1, "num_iterations": 1}
    model = save_tiny_model(tmp_path / "model", kind)
    run = assert_same_training(tmp_path, model, prompts=prompts, log_entropy=log_entropy, **sizes)
    tokens = run.tokens
    passes = 2 if log_entropy == "all" else 1
    assert tokens[-1] == pytest.approx(24 + 3 + 11 + 8 * 4, abs=2) and run.fused_losses == 4
    assert run.log[-1]["tokens_run_fraction"] == pytest.approx(sum(tokens[-passes:]) / (12 * 40))


def test_logged_entropy_is_the_mean_over_a_steps_tokens_however_its_rows_are_cut(tmp_path, tiny):
    """TRL's mean of means equals that only where a step has one micro-batch."""
    whole = {"per_device_train_batch_size": 12, "steps_per_generation": 1}
    cut = {"per_device_train_batch_size": 2, "steps_per_generation": 6, "gradient_accumulation_steps": 6}
    options = {"mask_truncated_completions": True, "generation_kwargs": {"eos_token_id": list(range(30))}}
    found, expected = (
        train(kind, TEPOConfig, tmp_path, tiny, learning_rate=0.0, num_iterations=1, **options, **sizes).log
        for kind, sizes in ((TEPOTrainer, cut), (GRPOTrainer, whole))
    )
    assert found[0]["entropy"] == pytest.approx(expected[0]["entropy"], rel=1e-5)


def test_log_entropy_names_its_choices(tmp_path):
    with pytest.raises(ValueError, match="'all' or 'trained'"):
        TEPOConfig(tmp_path, log_entropy="none")


@pytest.mark.parametrize("kind", ["qwen3_moe", "gpt_oss", "qwen3_next"])
@pytest.mark.parametrize(
    "options",
    [{"gradient_checkpointing": True}, {"beta": 0.5}, {"log_entropy": "trained", "gradient_accumulation_steps": 2}],
    ids=lambda options: next(iter(options)),
)
def test_a_mixture_of_experts_shares_its_prefixes_and_gets_trls_auxiliary_loss(tmp_path, kind, options):
    experts = {"num_experts": 4} if kind == "qwen3_next" else {}
    model = save_tiny_model(tmp_path / "model", kind, router_aux_loss_coef=0.5, output_router_logits=False, **experts)
    run = assert_same_training(tmp_path, model, **options)
    assert all(row["aux_loss"] > 1 and row["tokens_run_fraction"] < 0.7 for row in run.log)
    assert run.fused_losses == 0  # The router's term reaches every row, so TRL's own loss runs.


def test_a_head_in_fp32_is_fused_beside_a_trunk_in_bf16(tmp_path, tiny):
    options = {"cast_lm_head_to_fp32": True, "bf16": True, "pack": False, "max_steps": 1}
    ours, theirs = (train(kind, TEPOConfig, tmp_path, tiny, **options) for kind in (TEPOTrainer, GRPOTrainer))
    head = slice(-257 * 32, None)  # its gradient has seen no rounding but the trunk's, which is the same
    assert relative_error(ours.gradients[0][head], theirs.gradients[0][head]) < 1e-5 and ours.fused_losses == 1
    assert ours.log[0]["entropy"] == pytest.approx(theirs.log[0]["entropy"], rel=1e-6)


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
        run = assert_same_training(tmp_path, tiny, wrap=as_if_with_top_p, **options)
    assert gathered.call_count >= 4 and all(
        (row["entropy"] < math.log(4)) == ("log_entropy" in options) for row in run.log
    )


def on_a_rank(folder, model):
    sizes = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 3, "steps_per_generation": 3}
    found, expected = (train(kind, TEPOConfig, folder, model, **sizes).gradients for kind in (TEPOTrainer, GRPOTrainer))
    return max(map(relative_error, found, expected))


def test_two_ranks_agree_on_their_micro_batches(tmp_path, tiny):
    assert max(forked.call(on_a_rank, tmp_path, tiny, ranks=2)) < 1e-4


@pytest.mark.parametrize("mode", ["token_truncate", "token_mask", "sequence_truncate", "sequence_mask"])
@pytest.mark.parametrize(
    "rollout",
    [{}, {"num_iterations": 1, "steps_per_generation": 1, "per_device_train_batch_size": 12}],
    ids=["off", "on"],
)
def test_the_correction_for_vllm_is_trls_off_and_on_policy(tmp_path, tiny, mode, rollout):
    options = {"vllm_importance_sampling_mode": mode, "vllm_importance_sampling_clip_max": 1.0, **rollout}
    run = assert_same_training(tmp_path, tiny, wrap=as_if_with_vllm, **options)
    assert any(0 < row["sampling/frac_modified_importance_sampling_ratio"] < 1 for row in run.log)


@pytest.mark.parametrize("kind", ["opt", "gpt2", "lfm2"])
def test_each_model_numbers_padded_prompts_as_it_does_under_trl(tmp_path, kind):
    """OPT counts the attended tokens, and GPT-2 counts padding too."""
    assert_same_training(tmp_path, save_tiny_model(tmp_path / "model", kind, dropout=0.0))


@pytest.mark.parametrize("option", [{"importance_sampling_level": "token"}, {"loss_type": "grpo"}])
def test_a_loss_that_is_not_tepo_is_refused_by_name(tmp_path, option):
    args = GRPOConfig(tmp_path, use_cpu=True, bf16=False, **{"importance_sampling_level": "sequence", **option})
    with pytest.raises(ValueError, match=f"{next(iter(option))}.*use PackedGRPOTrainer"):
        TEPOTrainer("unused", args=args)


def test_trls_advice_to_leave_tepo_is_not_shown(tmp_path, tiny):
    def warnings_of(trainer_class):
        with mock.patch.object(logging.getLogger(GRPOTrainer.__module__), "callHandlers") as shown:
            train(trainer_class, TEPOConfig, tmp_path, tiny, max_steps=1)
        return " ".join(call.args[0].getMessage() for call in shown.call_args_list)

    assert "loss_type" not in warnings_of(TEPOTrainer)
    assert "loss_type" in warnings_of(GRPOTrainer)
