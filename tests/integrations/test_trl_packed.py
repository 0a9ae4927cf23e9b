"""`PackedGRPOTrainer` and `PackedRLOOTrainer` give the gradients and the logs of TRL's own trainers."""

import dataclasses
import functools
import inspect
import re
import types
import warnings
from unittest import mock

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from support import forked
from support.models import save_tiny_model
from support.trl_runs import GRPO, RLOO, as_if_with_vllm, assert_same_training, train
from transformers import TrainerState
from trl import GRPOConfig, GRPOTrainer, RLOOConfig, RLOOTrainer

from tepo_kernels import FallbackWarning, trunk
from tepo_kernels._head.per_token import PerToken
from tepo_kernels.integrations.trl import PackedGRPOConfig, PackedGRPOTrainer, PackedRLOOConfig, forward, mixin
from tepo_kernels.trunk.handover import cuts
from tepo_kernels.trunk.trials import modes

pytestmark = pytest.mark.filterwarnings("error:The head cannot", "error:The trunk cannot", "ignore::FutureWarning")

# Each of the two passes over a rollout has two steps of three micro-batches, and completions of different lengths.
UNEVEN = {
    "prompts": ("One", "Two and two make", "Zero", "Three", "Zero again", "Four, then"),
    "per_device_train_batch_size": 4,
    "gradient_accumulation_steps": 3,
    "steps_per_generation": 6,
    "epsilon": 0.02,
}
# One step has all three groups, and every completion has five tokens.
WHOLE_GROUPS = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3, "steps_per_generation": 3}
LOSS_TYPES = ["grpo", "dr_grpo", "dapo", "bnpo", "cispo", "sapo", "luspo", "vespo"]


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("tiny"), "granite")


def ending_early(trainer_class):
    """A random model seldom ends by itself, so this cuts the completions to different lengths."""

    def shortened(completions):
        return [ids[: 1 + ids[0] % 5] for ids in completions]

    class EndingEarly(trainer_class):
        def _generate_single_turn(self, *arguments):
            sampled = super()._generate_single_turn(*arguments)
            if isinstance(sampled, list):  # RLOO's sampler returns the ids alone.
                return shortened(sampled)
            return shortened(sampled[0]), *sampled[1:]

    return EndingEarly


def test_the_configs_have_trls_defaults():
    for ours, theirs in ((PackedGRPOConfig, GRPOConfig), (PackedRLOOConfig, RLOOConfig)):
        defaults = [[(field.name, field.default) for field in dataclasses.fields(config)] for config in (ours, theirs)]
        assert defaults[0][:-4] == defaults[1]
        assert {name for name, _ in defaults[0][-4:]} == {"pack", "log_entropy", "max_logits_bytes", "max_layer_tokens"}


def test_every_loss_type_of_trls_is_tested():
    (field,) = (field for field in dataclasses.fields(GRPOConfig) if field.name == "loss_type")
    assert set(re.findall(r"'(\w+)'", field.metadata["help"])) - {"sequence", "token"} == set(LOSS_TYPES)


@pytest.mark.parametrize("level", ["token", "sequence"])
@pytest.mark.parametrize("loss_type", LOSS_TYPES)
def test_regrouped_rows_keep_trls_weights_and_logs_under_every_loss(tmp_path, tiny, loss_type, level):
    options = {"loss_type": loss_type, "importance_sampling_level": level, **UNEVEN}
    run = assert_same_training(GRPO, tmp_path, tiny, wrap=ending_early, **options)
    assert all(row["tokens_run_fraction"] < 0.65 for row in run.log)
    assert len({row["completions/mean_length"] for row in run.log if "completions/mean_length" in row} - {5}) == 1


@pytest.mark.parametrize("loss_type", ["bnpo", "grpo"])
def test_a_kl_term_keeps_trls_weights_too(tmp_path, tiny, loss_type):
    run = assert_same_training(GRPO, tmp_path, tiny, wrap=ending_early, loss_type=loss_type, beta=0.5, **UNEVEN)
    assert run.log[-1]["kl"] > 0


@pytest.mark.parametrize("options", [{"beta": 0.0}, {"beta": 0.5}, {"beta": 0.5, "log_entropy": "trained"}], ids=str)
def test_rloo_is_trls(tmp_path, tiny, options):
    ignored = ["entropy"] if "log_entropy" in options else []
    run = assert_same_training(RLOO, tmp_path, tiny, wrap=ending_early, ignored=ignored, **options, **UNEVEN)
    assert any(row["clip_ratio/region_mean"] for row in run.log)


@pytest.mark.parametrize(
    ("pair", "options", "tokens"),
    [
        (GRPO, {}, [3 + 16, 16 + 16]),
        (GRPO, {"loss_type": "grpo"}, [3 + 16, 16 + 16]),
        (GRPO, {"beta": 0.5}, [3 + 16, 4 + 16, 16 + 16]),
        (RLOO, {"beta": 0.0}, [3 + 16, 16 + 16]),
    ],
    ids=["default", "grpo", "kl", "rloo"],
)
def test_each_prompt_runs_once_and_a_unanimous_group_gets_no_graph(tmp_path, tiny, pair, options, tokens):
    """A group runs its prompt, and all but the last token of its four completions."""
    run = assert_same_training(pair, tmp_path, tiny, **options, **WHOLE_GROUPS)
    assert sorted(run.trained_tokens[: len(tokens)]) == tokens and len(run.trained_tokens) == 4 * len(tokens)


def test_trls_own_config_is_enough(tmp_path, tiny):
    run = assert_same_training(GRPO._replace(config=GRPOConfig), tmp_path, tiny, **WHOLE_GROUPS)
    assert sorted(run.trained_tokens[:2]) == [19, 32]


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        ("token_truncate", {"loss_type": "vespo"}),
        ("token_mask", {"loss_type": "bnpo", "num_iterations": 1, "steps_per_generation": 3}),
        ("sequence_mask", {}),
        ("sequence_truncate", {"log_entropy": "trained", "off_policy_mask_threshold": 0.0}),
    ],
)
def test_the_correction_for_vllm_is_trls(tmp_path, tiny, mode, options):
    correction = {"vllm_importance_sampling_mode": mode, "vllm_importance_sampling_clip_max": 0.9}
    ignored = ["entropy", "sampling/"] if "log_entropy" in options else []
    run = assert_same_training(
        GRPO, tmp_path, tiny, wrap=as_if_with_vllm, ignored=ignored, **UNEVEN | correction | options
    )
    assert any(0 < row["sampling/frac_modified_importance_sampling_ratio"] < 1 for row in run.log)


def with_tools(trainer_class):
    """Marks every third completion token as a tool's output, as TRL's tool loop would."""

    class WithTools(trainer_class):
        def _generate_and_score_completions(self, inputs):
            output = super()._generate_and_score_completions(inputs)
            return output | {"tool_mask": (output["completion_ids"] % 3 > 0).long()}

    return WithTools


@pytest.mark.parametrize("options", [{"loss_type": "bnpo"}, {"loss_type": "grpo", "beta": 0.5}], ids=str)
def test_a_tools_output_is_attended_and_not_trained(tmp_path, tiny, options):
    assert_same_training(GRPO, tmp_path, tiny, wrap=with_tools, **options, **UNEVEN)


@pytest.mark.parametrize("pair", [GRPO, RLOO], ids=["grpo", "rloo"])
def test_lora_with_a_kl_term_checkpointing_and_evaluation(tmp_path, tiny, pair):
    evaluation = {"eval_strategy": "steps", "eval_steps": 1, "per_device_eval_batch_size": 4}
    arguments = {"peft_config": LoraConfig(r=2, target_modules=["q_proj", "v_proj"], init_lora_weights=False)}
    options = {"beta": 0.5, "gradient_checkpointing": True, "max_steps": 2, **evaluation, **WHOLE_GROUPS}
    run = assert_same_training(pair, tmp_path, tiny, arguments=arguments, **options)
    assert sum("eval_entropy" in row for row in run.log) == 2 and max(run.trained_tokens) == 32


@pytest.mark.parametrize(("pair", "step"), [(GRPO, 1), (GRPO, 4), (RLOO, 3)], ids=["grpo-1", "grpo-4", "rloo-3"])
def test_a_resumed_run_is_trls(tmp_path, tiny, pair, step):
    options = {"max_steps": 6, "beta": 0.0, **UNEVEN}
    train(pair.ours, pair.config, tmp_path, tiny, **options | {"save_strategy": "steps", "save_steps": step})
    with mock.patch("transformers.trainer_callback.TrainerState.load_from_json", without_history()):
        run = assert_same_training(pair, tmp_path, tiny, resume=str(tmp_path / f"checkpoint-{step}"), **options)
    assert len(run.gradients) == 6 - step


def without_history():
    """The stored history has our `tokens_run_fraction`, which TRL's resumed run would seem to have logged."""
    load = TrainerState.load_from_json
    return lambda path: dataclasses.replace(load(path), log_history=[])


def with_a_loss_of_its_own(trainer_class):
    class OwnLoss(trainer_class):
        def _compute_loss(self, model, inputs):
            """This adds a term that reaches every row, and that depends on which rows are together."""
            ids = torch.cat([inputs["prompt_ids"], inputs["completion_ids"]], 1)
            mask = torch.cat([inputs["prompt_mask"], inputs["completion_mask"]], 1)
            width = inputs["completion_ids"].shape[1]
            logp, *_ = self._get_per_token_logps_and_entropies(model, ids, mask, width)
            old_logp = inputs.get("old_per_token_logps", inputs.get("old_logps"))
            return super()._compute_loss(model, inputs) + 0.01 * logp[:, 0].std() * old_logp.flatten()[0]

    return OwnLoss


@pytest.mark.parametrize("pair", [GRPO, RLOO], ids=["grpo", "rloo"])
def test_a_subclass_with_its_own_loss_keeps_trls_micro_batches_and_hears_so_once(tmp_path, tiny, pair):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_same_training(pair, tmp_path, tiny, wrap=with_a_loss_of_its_own, beta=0.0, **UNEVEN)
    assert sum("since _compute_loss is overridden" in str(warning.message) for warning in caught) == 1


def test_an_option_that_ties_rows_together_is_named_once(tmp_path, tiny):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_same_training(GRPO, tmp_path, tiny, top_entropy_quantile=0.5, **UNEVEN)
    assert sum("since top_entropy_quantile depends" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(("kind", "length"), [("LongRoPE", "original_max"), ("dynamic NTK", "max")])
def test_rows_past_the_threshold_of_a_rotary_embedding_keep_trls_micro_batches_and_old_pass(tmp_path, kind, length):
    model = save_tiny_model(tmp_path / "model", kind, **{f"{length}_position_embeddings": 19})
    with pytest.warns(FallbackWarning, match="rotary embedding depends"):
        assert_same_training(GRPO, tmp_path, model, wrap=ending_early, **UNEVEN)


def test_under_dropout_the_first_step_clips_tokens_as_trls_does(tmp_path):
    model = save_tiny_model(tmp_path / "model", "granite", attention_dropout=0.3)
    options = {"disable_dropout": False, "max_steps": 1, **UNEVEN}
    runs = [train(trainer, PackedGRPOConfig, tmp_path, model, **options) for trainer in (GRPO.ours, GRPO.theirs)]
    assert all(run.log[0]["clip_ratio/region_mean"] > 0.15 for run in runs)


def with_a_layer_that_counts_columns(trainer_class):
    def add_the_column(module, args, states):
        return states + torch.arange(states.shape[1])[:, None].sin()

    class CountsColumns(trainer_class):
        def __init__(self, model, *args, **kwargs):
            model.model.layers[0].register_forward_hook(add_the_column)
            super().__init__(model, *args, **kwargs)

    return CountsColumns


def test_padding_that_changes_the_models_own_pass_is_kept(tmp_path, tiny):
    assert_same_training(GRPO, tmp_path, tiny, wrap=with_a_layer_that_counts_columns, max_steps=2)


def test_a_patch_that_copies_the_name_of_trls_module_counts_as_a_loss_of_its_own(tmp_path, tiny):
    own_loss = RLOOTrainer._compute_loss

    @functools.wraps(own_loss)
    def patched(self, model, inputs):
        return own_loss(self, model, inputs) * (1 + inputs["advantages"].std())

    with mock.patch.object(RLOOTrainer, "_compute_loss", patched), pytest.warns(FallbackWarning, match="overridden"):
        assert_same_training(RLOO, tmp_path, tiny, beta=0.0, **UNEVEN | {"max_steps": 1})


def in_trls_place(function):
    """Makes the function TRL's forward pass, as if a later release of TRL had been written so."""
    namespace = function.__globals__ | {"__name__": GRPOTrainer.__module__}
    as_trls = types.FunctionType(function.__code__, namespace, None, function.__defaults__, function.__closure__)
    as_trls.__kwdefaults__ = function.__kwdefaults__
    return mock.patch.object(GRPOTrainer, forward.FORWARD, as_trls)


def with_a_new_input_on_one_rank(trainer_class):
    class WithANewInput(trainer_class):
        def _generate_and_score_completions(self, inputs):
            output = super()._generate_and_score_completions(inputs)
            if self.accelerator.process_index == 0:
                output["sounds"] = torch.zeros_like(output["prompt_ids"])
            return output

    return WithANewInput


def train_with_an_input_that_we_do_not_know(folder, model, reason, **options):
    own_forward = getattr(GRPOTrainer, forward.FORWARD)

    def with_sounds(self, *args, sounds=None, **others):
        return own_forward(self, *args, **others)

    with in_trls_place(with_sounds), pytest.warns(FallbackWarning, match=f"TRL's own forward pass, since {reason}"):
        run = assert_same_training(GRPO, folder, model, wrap=with_a_new_input_on_one_rank, **options)
    return [row["tokens_run_fraction"] for row in run.log]


def test_an_input_that_we_do_not_know_takes_trls_forward_pass(tmp_path, tiny):
    assert train_with_an_input_that_we_do_not_know(tmp_path, tiny, "it does not know the input sounds") == [1.0] * 4


def test_a_model_that_trls_own_forward_pass_cannot_run_still_trains(tmp_path, tiny):
    def failing(self, *args, **others):
        raise AttributeError("no last_hidden_state")

    with in_trls_place(failing), pytest.warns(UserWarning, match="no last_hidden_state.*not compared"):
        assert train(PackedGRPOTrainer, PackedGRPOConfig, tmp_path, tiny, max_steps=1).gradients[0].any()


def test_a_forward_pass_of_trls_that_differs_from_ours_stops_the_first_step(tmp_path, tiny):
    own_forward = getattr(GRPOTrainer, forward.FORWARD)

    def without_the_mask(self, model, input_ids, attention_mask, *args, **others):
        return own_forward(self, model, input_ids, torch.ones_like(attention_mask), *args, **others)

    with in_trls_place(without_the_mask), pytest.raises(RuntimeError, match="differ from those of TRL's own forward"):
        train(PackedGRPOTrainer, PackedGRPOConfig, tmp_path, tiny)


def test_the_comparison_with_trl_allows_for_bf16(tmp_path, tiny):
    with mock.patch.object(trunk, "gap_beyond_rounding", wraps=trunk.gap_beyond_rounding) as compare:
        run = train(PackedGRPOTrainer, PackedGRPOConfig, tmp_path, tiny, bf16=True)
    assert compare.call_count == 1 and len(run.gradients) == 4


@pytest.mark.parametrize("version", ["1.19.3", "1.22.0", "1.2.0", "2.20.0"])
def test_a_version_of_trl_that_was_not_tested_is_refused(version, tiny):
    with mock.patch("trl.__version__", version), pytest.raises(RuntimeError, match=f"TRL {version} is installed"):
        PackedGRPOTrainer(tiny)


def test_checkpointed_layers_run_in_pieces_of_max_layer_tokens(tmp_path, tiny):
    with mock.patch.object(cuts, "cut", wraps=cuts.cut) as cut:
        assert_same_training(GRPO, tmp_path, tiny, gradient_checkpointing=True, max_layer_tokens=6, max_steps=1)
    length, _, count = cut.call_args.args
    assert count > 1 and (count - 1) * 6 < length <= count * 6
    with pytest.raises(ValueError, match="max_layer_tokens is 0"):
        PackedGRPOConfig(tmp_path, max_layer_tokens=0)


def test_max_logits_bytes_reaches_the_head(tmp_path, tiny):
    with mock.patch.object(PerToken, "apply", wraps=PerToken.apply) as head:
        assert_same_training(GRPO, tmp_path, tiny, max_logits_bytes=3 * 257 * 4, max_steps=1)
    assert head.call_args.args[-1].max_rows == 3
    with pytest.raises(ValueError, match="max_logits_bytes is 0"):
        PackedGRPOConfig(tmp_path, max_logits_bytes=0)


def on_a_rank(folder, model):
    options = UNEVEN | {"per_device_train_batch_size": 2}
    for pair, loss in ((GRPO, {"loss_type": "bnpo"}), (GRPO, {"log_entropy": "trained"}), (RLOO, {"beta": 0.0})):
        ignored = ["entropy"] if "log_entropy" in loss else []
        run = assert_same_training(pair, folder, model, wrap=ending_early, ignored=ignored, **loss, **options)
        assert all(row["tokens_run_fraction"] < 0.9 for row in run.log)
    return train_with_an_input_that_we_do_not_know(folder, model, "(it does not know|another rank)", **options)


def test_two_ranks_with_different_rows_agree_on_every_choice(tmp_path, tiny):
    assert forked.call(on_a_rank, tmp_path, tiny, ranks=2) == [[1.0] * 4] * 2


def test_the_trainer_needs_no_config(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch("trl.trainer.grpo_trainer.GRPOConfig", lambda name: GRPOConfig(name, use_cpu=True, bf16=False)):
        trainer = PackedGRPOTrainer(tiny, lambda **_: [], train_dataset=Dataset.from_dict({"prompt": ["One"]}))
    assert trainer.args.loss_type == GRPOConfig.loss_type


@pytest.mark.parametrize(
    "name",
    [
        *mixin._LOSS_METHODS,
        "_generate_and_score_completions",
        "_buffered_inputs",
        "_entropy_bonus_enabled",
        "_metrics",
        "_step",
    ],
)
def test_trl_still_has_the_private_name(name):
    assert re.search(rf"(def |self\.){name}\b", inspect.getsource(GRPOTrainer))


@pytest.mark.parametrize(
    ("kind", "with_lora", "options"),
    [
        ("qwen3_moe", False, {}),
        ("granite", False, {"beta": 0.1, "neftune_noise_alpha": 1.0}),
        ("granite", True, {"beta": 0.1}),
    ],
)
def test_the_trials_do_not_run_again_at_later_steps(tmp_path, kind, with_lora, options):
    """TRL turns checkpointing off and on around each rollout, and the adapter around each reference pass."""
    model = save_tiny_model(tmp_path / "model", kind)
    counts = []
    for steps in (4, 8):
        arguments = {"peft_config": LoraConfig(r=2, target_modules=["q_proj"])} if with_lora else None
        settings = options | {"gradient_checkpointing": True, "max_steps": steps, "num_iterations": 1}
        with mock.patch.object(modes, "choose", wraps=modes.choose) as choose:
            train(PackedGRPOTrainer, PackedGRPOConfig, tmp_path, model, arguments=arguments, **settings)
        counts.append(choose.call_count)
    assert 0 < counts[0] == counts[1] <= 4
