"""Our engine beside the stock one, in verl's real `TrainingWorker`, on the same rows."""

import functools
import importlib.util
import logging
import math
import os
import subprocess
import sys
import traceback
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import transformers
from contenders import verl_worker
from support.batches import relative_error
from support.models import tiny_model
from support.verl_ranks import on_ranks

pytestmark = pytest.mark.verl
GROUPS, GROUP = 4, 4


class Case(NamedTuple):
    model: dict = {}  # noqa: RUF012 (never changed)
    engine: dict = {}  # noqa: RUF012
    actor: dict = {}  # noqa: RUF012
    options: dict = {}  # noqa: RUF012
    without_advantage: str = "no pass"  # or "no graph", or "a graph"
    said: str | None = None  # the warning, if it is not all ours
    kind: str = "qwen2"
    bound: float = 2e-5
    distillation: dict | None = None


def loss(name, **settings):
    return {"policy_loss": {"loss_mode": name, **settings}}


def distilling(options=(), engine=(), **settings):
    options = {"distillation_use_topk": True, **dict(options)}
    return Case(engine=dict(engine), options=options, without_advantage="a graph", distillation=settings)


STATIC, FSDP1 = {"use_dynamic_bsz": False}, {"strategy": "fsdp"}
FUSED = {"use_fused_kernels": True, "fused_kernel_options": {"impl_backend": "torch"}}
BYPASS = loss("bypass_mode", rollout_correction={"rollout_is": "token", "loss_type": "reinforce"})
CASES = {
    **{
        name: Case(actor=loss(name))
        for name in ("vanilla", "tepo", "gspo", "sapo", "gpg", "cispo", "dppo_tv", "dppo_kl")
    },
    "dro": Case(actor=loss("dro", dro_beta=0.5), without_advantage="a graph"),
    "bypass_mode": Case(actor=BYPASS, without_advantage="no graph"),
    "geo_mean": Case(actor=loss("geo_mean"), said="geo_mean may depend"),
    "clip_cov": Case(
        actor=loss("clip_cov", clip_cov_lb=-9.0, clip_cov_ratio=0.2), without_advantage="no graph", said="clip_cov may"
    ),
    "kl_cov": Case(
        actor=loss("kl_cov", kl_cov_ratio=0.3), engine=STATIC, without_advantage="a graph", said="kl_cov may depend"
    ),
    "a mean over sequences": Case(actor={"loss_agg_mode": "seq-mean-token-mean"}),
    "a micro-batch's width": Case(actor={"loss_agg_mode": "seq-mean-token-sum-norm"}, said="loss_scale_factor"),
    "KL": Case(actor={"use_kl_loss": True, "kl_loss_coef": 0.3}, without_advantage="a graph"),
    "entropy": Case(
        actor={"entropy_coeff": 0.1},
        options={"calculate_entropy": True, "temperature": 0.7},
        without_advantage="a graph",
    ),
    "logged entropy": Case(options={"calculate_entropy": True}, without_advantage="no graph"),
    "logged entropy, offloaded activations": Case(
        {"enable_activation_offload": True}, options={"calculate_entropy": True}, without_advantage="no graph"
    ),
    "FSDP1, fixed rows, the legacy layout": Case(engine=FSDP1 | STATIC, options={"legacy": True}),
    "FSDP1, LoRA": Case({"lora_rank": 4}, FSDP1),
    "FSDP2, LoRA, fixed rows": Case({"lora_rank": 4}, STATIC),
    "FSDP1, bf16": Case(engine=FSDP1 | {"mixed_precision": {"param_dtype": "bf16"}}, bound=0.06),
    "FSDP2, bf16": Case(engine={"mixed_precision": {"param_dtype": "bf16"}}, bound=0.06),
    "a hybrid": Case({"use_remove_padding": False}, kind="lfm2"),
    "a reference model": Case(engine=FSDP1 | {"forward_only": True, "model_dtype": "fp32"}),
    "distillation beside rewards": distilling({"temperature": 0.7}, distillation_loss_coef=0.5),
    "distillation alone": distilling({"distillation_only": True}, FSDP1, use_task_rewards=False),
    "distillation without clamps": distilling(log_prob_min_clamp=None, loss_max_clamp=None),
    "sum_pi_squared": Case(options={"calculate_sum_pi_squared": True}, said="own code.*calculate_sum_pi_squared"),
    "pad_to_length": Case(engine={"pad_to_length": True}),
    "use_fused_kernels": Case(FUSED, FSDP1, options={"calculate_entropy": True}, without_advantage="no graph"),
    "use_fused_kernels, FSDP2, LoRA": Case(FUSED | {"lora_rank": 4}, options={"temperature": 0.7}),
    "use_fused_kernels, and a batch for verl's own code": Case(
        FUSED, FSDP1, options={"force_group_size": 2}, said="own code"
    ),
}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    sizes = {"vocab_size": 97, "hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2}
    sizes |= {"num_attention_heads": 4, "num_key_value_heads": 2, "initializer_range": 0.1}
    for kind, own in {"qwen2": {}, "lfm2": {"layer_types": ["conv", "full_attention"]}}.items():
        torch.manual_seed(0)
        config = transformers.AutoConfig.for_model(kind, **sizes, **own)
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder / kind)
    return folder


def make_rows():
    """Scattered. Odd groups have no advantage, one response has a hole, and one is the driver's padding."""
    generator, rows = torch.Generator().manual_seed(1), []
    for group in range(GROUPS):
        prompt = torch.cat([torch.tensor([1 + group]), torch.randint(1, 97, (12,), generator=generator)])
        for member in range(GROUP):
            response = torch.cat(
                [torch.tensor([1 + member]), torch.randint(1, 97, (2 + 2 * member,), generator=generator)]
            )
            ones = torch.ones_like(response)
            adv, weights = torch.randn((), generator=generator) * ones * (group % 2 == 0), 1 + 0.1 * ones.cumsum(0)
            rows.append(
                {
                    "prompts": prompt,
                    "responses": response,
                    "response_mask": ones,
                    "advantages": adv,
                    "rollout_is_weights": weights,
                }
            )
    rows[1]["response_mask"][1] = 0
    rows[-1]["response_mask"].zero_()
    return [rows[n] for n in torch.randperm(len(rows), generator=generator)]


def prefixes(rows):
    texts = [torch.cat([row["prompts"], row["responses"][:-1]]).tolist() for row in rows if row["response_mask"].any()]
    return len({tuple(text[: n + 1]) for text in texts for n in range(len(text))})


def on_all_ranks(passes, graph):
    total = torch.tensor(sum(count for count, has_graph in passes if has_graph == graph and count > 2))  # 2 is no row
    dist.all_reduce(total)
    return int(total)


def run(vendor, case, models, rows):
    """The stock engine runs without its fused kernels, which patch the model's class for good."""
    if not vendor:
        case = case._replace(model={key: value for key, value in case.model.items() if key not in FUSED})
    with mock.patch.object(transformers.Qwen2ForCausalLM, "forward", transformers.Qwen2ForCausalLM.forward):
        return run_a_worker(vendor, case, models, rows)


def run_a_worker(vendor, case, models, rows):
    sizes = {"use_dynamic_bsz": True, "max_token_len_per_gpu": 48, "infer_max_token_len_per_gpu": 48}
    sizes |= {"micro_batch_size_per_gpu": 4, "infer_micro_batch_size_per_gpu": 4}
    worker = verl_worker.worker(vendor, str(models / case.kind), case.model, sizes | case.engine, case.actor)
    for name, parameter in worker.engine.module.named_parameters():
        parameter.data += 0.05 * (parameter.requires_grad and "lora" in name)
    passes = verl_worker.watch_tokens(worker)
    options = {name: value for name, value in case.options.items() if name in ("temperature", "legacy")}
    verl_worker.logprobs(worker, rows, **options)  # in which the model is tried
    passes.clear()
    found = SimpleNamespace(engine=type(worker.engine).__name__, logp=verl_worker.logprobs(worker, rows, **options))
    found.old_tokens = on_all_ranks(passes, False)
    if case.model.get("lora_rank"):
        found.logp += verl_worker.logprobs(worker, rows, no_lora_adapter=True)
    if not case.engine.get("forward_only"):
        old = [-4.6 + 0.3 * row["responses"].sin() for row in rows]
        rows = [row | {"old_log_probs": o, "ref_log_prob": o + 0.1} for row, o in zip(rows, old, strict=True)]
        if case.distillation is not None:
            verl_worker.distil(worker, **case.distillation)
            rows = [verl_worker.with_a_teacher(row, 97, 5) for row in rows]
        passes.clear()
        torch.manual_seed(0)
        found.gradient, found.metrics = verl_worker.update(worker, rows, **case.options)
        found.own_tokens = list(passes)
        found.tokens = on_all_ranks(passes, True), on_all_ranks(passes, False)
    return found


def check(case, models, everyones):
    from tepo_kernels.integrations.verl import notices

    rows = everyones[dist.get_rank() :: dist.get_world_size()]
    expected = run("", case, models, rows)
    with mock.patch.object(notices, "warn") as warn:
        found = run("tepo", case, models, rows)
    assert (found.engine, expected.engine) == ("TEPOEngine", "FSDPEngineWithLMHead")
    assert relative_error(torch.cat(found.logp, 1), torch.cat(expected.logp, 1)) < case.bound / 10
    announcement, *said = dict.fromkeys(call.args[0] for call in warn.call_args_list)
    assert "is verl's engine" in announcement and len(said) == bool(case.said)
    if case.said:
        with pytest.raises(Warning, match=case.said):
            raise Warning(said[0])
    if not hasattr(found, "gradient"):
        assert found.old_tokens == prefixes(everyones)
        return
    assert relative_error(found.gradient, expected.gradient) < case.bound
    compared = {"loss", "actor/pg_loss", "kl_loss", "actor/entropy_loss", "distillation/loss"}
    assert ("distillation/loss" in expected.metrics) == (case.distillation is not None)
    for name in compared & set(expected.metrics):
        assert found.metrics[name] == pytest.approx(expected.metrics[name], rel=case.bound, abs=case.bound)
    if "own code" in (case.said or ""):
        assert found.tokens == expected.tokens
        return
    live, everything = prefixes([row for row in everyones if row["advantages"].any()]), prefixes(everyones)
    tokens = {"no pass": (live, 0), "no graph": (live, everything - live), "a graph": (everything, 0)}[
        case.without_advantage
    ]
    if case.said:  # in verl's micro-batches
        assert tokens[0] <= found.tokens[0] < expected.tokens[0] and bool(found.tokens[1]) == bool(tokens[1])
    else:
        assert (found.tokens, found.old_tokens) == (tokens, everything)
    given = sum(len(row["prompts"]) + len(row["responses"]) for row in everyones)
    needs_the_students_top_k = {"distillation/overlap_ratio", "distillation/overlap_token_advantage"}
    assert set(found.metrics) == {*expected.metrics, "tokens_run_fraction"} - needs_the_students_top_k
    assert found.metrics["tokens_run_fraction"] == pytest.approx(sum(found.tokens) / given, abs=0.05)


def check_all(models, names):
    from verl.trainer.ppo.core_algos import POLICY_LOSS_REGISTRY

    assert set(POLICY_LOSS_REGISTRY) <= set(CASES)
    faults = {}
    for name in names:
        try:
            check(CASES[name], models, make_rows())
        except AssertionError:
            faults[name] = traceback.format_exc()
    return faults


@pytest.mark.parametrize(
    ("ranks", "names"), [(1, ["vanilla", "logged entropy", "FSDP1, LoRA", "geo_mean"]), (2, list(CASES))]
)
def test_the_gradient_is_the_stock_engines_from_fewer_tokens(models, ranks, names):
    for faults in on_ranks(ranks, check_all, models, names):
        assert not faults, "\n".join(f"{name}: {fault}" for name, fault in faults.items())


def with_a_budget_of_one_row(models):
    """The ranks' trees differ, since only some prompts start with the system prompt."""
    rows = make_rows()
    for row in rows:
        system = torch.arange(40, 55) if row["prompts"][0] < 3 else row["prompts"][:0]
        row["prompts"] = torch.cat([system, row["prompts"].repeat(4)])
    longest = max(len(row["prompts"]) + len(row["responses"]) for row in rows)
    by_tokens = {"max_token_len_per_gpu": longest, "infer_max_token_len_per_gpu": longest}
    by_rows = STATIC | {"micro_batch_size_per_gpu": 1, "infer_micro_batch_size_per_gpu": 1}
    kl = {"use_kl_loss": True, "kl_loss_coef": 0.3}
    cases = [
        Case(engine=by_tokens, actor=kl),
        Case({"lora_rank": 4}, FSDP1 | by_rows, kl),
        Case({"enable_activation_offload": True}, by_tokens, kl),
    ]
    own = rows[dist.get_rank() :: 2]
    found = []
    for case in cases:
        ours, stock = (run(vendor, case, models, own) for vendor in ("tepo", ""))
        errors = (
            relative_error(ours.gradient, stock.gradient),
            relative_error(*(torch.cat(each.logp, 1) for each in (ours, stock))),
        )
        found.append((max(errors), ours.tokens[0] / prefixes(rows), ours.old_tokens / prefixes(rows)))
    return found


def test_a_budget_of_one_row_still_runs_each_prefix_once(models):
    for found in on_ranks(2, with_a_budget_of_one_row, models):
        assert all(error < 2e-5 and 1 <= trained < 1.1 and 1 <= scored < 1.1 for error, trained, scored in found), found


UNDER_ULYSSES = {
    "FSDP2": Case(options={"calculate_entropy": True}, without_advantage="no graph"),
    "FSDP1, LoRA, a KL loss": Case({"lora_rank": 4}, FSDP1, {"use_kl_loss": True}, without_advantage="a graph"),
    "tepo, fixed rows": Case(engine=STATIC, actor=loss("tepo")),
    "distillation": distilling(),
    "use_fused_kernels": Case(FUSED, FSDP1),
}


def check_under_ulysses(case, models, size):
    """The stock engine runs without Ulysses, and so has more data-parallel ranks. Both shard the weights alike."""
    everyones = make_rows()
    rank = dist.get_rank()
    own_rows = everyones[rank // size :: dist.get_world_size() // size]
    expected = run("", case, models, own_rows[rank % size :: size])
    with_ulysses = case._replace(engine=case.engine | {"ulysses_sequence_parallel_size": size})
    found = run("tepo", with_ulysses, models, own_rows)

    assert relative_error(found.gradient, expected.gradient) < 2e-5, case
    stock_logp = [None] * dist.get_world_size()
    dist.all_gather_object(stock_logp, torch.cat(expected.logp, 1))
    if rank % size == 0:  # verl's worker answers on this rank alone.
        assert found.metrics["loss"] == pytest.approx(expected.metrics["loss"], abs=2e-5)
        for place in range(size):
            assert relative_error(torch.cat(found.logp[place::size], 1), stock_logp[rank + place]) < 2e-6

    # A pass is padded to a multiple of the group's size, which shows in rows as short as these.
    trained = everyones if case.without_advantage == "a graph" else [r for r in everyones if r["advantages"].any()]
    assert 1 <= found.tokens[0] / prefixes(trained) < 1.1
    assert 1 <= found.old_tokens / prefixes(everyones) < 1.1
    return found.own_tokens


def all_under_ulysses(models, size, names):
    return [check_under_ulysses(UNDER_ULYSSES[name], models, size) for name in names]


@pytest.mark.parametrize(
    ("ranks", "size", "names"),
    [(2, 2, list(UNDER_ULYSSES)), (4, 2, ["FSDP2", "FSDP1, LoRA, a KL loss"]), (4, 4, ["FSDP2"])],
)
def test_ranks_under_ulysses_each_run_their_share_of_the_prefixes(models, ranks, size, names):
    tokens_of_each_rank = on_ranks(ranks, all_under_ulysses, models, size, names)
    for rank, tokens in enumerate(tokens_of_each_rank):
        assert tokens == tokens_of_each_rank[rank - rank % size]


def with_few_advantages(models):
    rows, found = make_rows(), []
    for live in (1, 0):
        for row in [row for row in rows if row["advantages"].any()][live:]:
            row["advantages"].zero_()
        ours, stock = (run(vendor, Case(), models, rows[dist.get_rank() :: 2]) for vendor in ("tepo", ""))
        found.append(
            (float((ours.gradient - stock.gradient).abs().max()), bool(stock.gradient.any()), ours.tokens[0] > 0)
        )
    return found


def test_a_rank_with_no_advantage_keeps_in_step(models):
    for one, none in on_ranks(2, with_few_advantages, models):
        assert one == (pytest.approx(0, abs=1e-6), True, True) and none == (0, False, False)


def reasons():
    from tensordict import NonTensorStack
    from verl.trainer.distillation import distillation_ppo_loss
    from verl.workers.engine import EngineRegistry
    from verl.workers.utils.losses import sft_loss

    from tepo_kernels import trunk
    from tepo_kernels.integrations.verl import limits

    def of(loss_function=None, change=lambda data: None, **options):
        change(data := verl_worker.batch(make_rows()[:2], **options))
        return limits._reason_in_batch(data, loss_function) or limits._reason_in_rows(data, tiny_model())

    def positions(shape):
        rows = [torch.arange(len(row["prompts"]) + len(row["responses"])) for row in make_rows()[:2]]
        return lambda data: data.set(
            "position_ids", torch.nested.as_nested_tensor(list(map(shape, rows)), layout=torch.jagged)
        )

    def images(given):
        return lambda data: data.set("multi_modal_inputs", NonTensorStack({}, given))

    os.environ["VERL_ENGINE_VENDOR"] = "tepo"
    with mock.patch.object(logging.Logger, "warning") as warning:
        critics = {EngineRegistry.get_engine_cls("value_model", "fsdp").__name__ for _ in range(2)}
    sampled_kl = SimpleNamespace(distillation_loss=SimpleNamespace(loss_mode="k3"))
    with_an_image = verl_worker.batch(make_rows()[:2])
    images({"pixel_values": torch.ones(1, 3)})(with_an_image)
    return [
        (*critics, *(call.args[1] for call in warning.call_args_list)),
        limits.why_not_this_mode(trunk.Mode.SHARED, under_ulysses=True),
        limits._reason_under_ulysses(with_an_image),
        of(functools.partial(distillation_ppo_loss, config=None, distillation_config=sampled_kl)),
        of(sft_loss),
        of(change=images({"pixel_values_videos": torch.ones(1, 3)})),
        of(change=images({})),
        of(change=positions(lambda row: row // 2)),
    ]


def test_what_is_left_to_verl_is_named():
    critic, *others = on_ranks(1, reasons)[0]
    assert critic == ("FSDPEngineWithValueHead", "verl's own FSDPEngineWithValueHead runs the value model under fsdp.")
    assert [reason and reason.split()[-1] for reason in others] == [
        "row",
        "Ulysses",
        "forward_kl_topk",
        "sft_loss",
        "row",
        None,
        "tokens",
    ]


def python(code, **variables):
    return subprocess.run([sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True)


def test_a_mistyped_vendor_and_a_broken_engine_are_loud():
    found = python("import sys, verl; assert 'tepo_kernels.trunk' not in sys.modules", VERL_ENGINE_VENDOR="tpeo")
    assert found.returncode == 0 and "set it to tepo" in found.stderr
    broken = "import sys; sys.modules['tepo_kernels.trunk'] = None; import verl.workers.engine"
    found = python(broken, VERL_ENGINE_VENDOR="tepo")
    assert found.returncode and "engine cannot be extended" in found.stderr


def in_other_versions(models):
    import verl

    def start():
        verl_worker.worker("tepo", str(models / "qwen2"), {}, {}, {})

    with mock.patch.object(verl, "__version__", "0.9.7"), mock.patch.object(logging.Logger, "warning") as warning:
        start()
        start()
    with mock.patch.object(verl, "__version__", "0.10.0"), pytest.raises(RuntimeError, match=r"0\.10\.0 is installed"):
        start()
    return [call.args[1] for call in warning.call_args_list if "tepo-kernels" in str(call.args[0])]


def test_the_engine_announces_itself_once_and_refuses_an_untested_minor_version(models):
    [(announcement,)] = on_ranks(1, in_other_versions, models)
    assert "is verl's engine" in announcement


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("workers/engine/fsdp/transformer_impl.py", "self._autocast_dtype"),
        ("workers/engine/fsdp/transformer_impl.py", "self._qat_enabled"),
        ("workers/engine/fsdp/transformer_impl.py", "def _gradient_sync_context"),
        ("trainer/ppo/ray_trainer.py", "._dispatch_info"),
        ("trainer/ppo/ray_trainer.py", "def _balance_batch"),
    ],
)
def test_verl_still_has_the_private_name(file, name):
    assert name in Path(importlib.util.find_spec("verl").origin).parent.joinpath(file).read_text()


def budgets_of_the_head(models):
    from tepo_kernels._head.per_token import PerToken

    os.environ["TEPO_VERL_MAX_LOGITS_BYTES"] = str(5 * 97 * 4)
    with mock.patch.object(PerToken, "apply", wraps=PerToken.apply) as head:
        check(CASES["vanilla"], models, make_rows())
    os.environ["TEPO_VERL_MAX_LOGITS_BYTES"] = "1GB"
    with pytest.raises(ValueError, match="TEPO_VERL_MAX_LOGITS_BYTES is '1GB'"):
        verl_worker.worker("tepo", str(models / "qwen2"), {}, {}, {})
    return head.call_args.args[-1].max_rows


def pieces_of_the_layers(models):
    from tepo_kernels.trunk.handover import cuts

    os.environ["TEPO_VERL_MAX_LAYER_TOKENS"] = "9"
    longest = []
    for name in ("vanilla", "FSDP1, bf16"):
        with mock.patch.object(cuts, "cut", wraps=cuts.cut) as cut:
            check(CASES[name], models, make_rows())
        length, _, count = cut.call_args.args
        longest.append(math.ceil(length / count) if length > 9 else None)
    return longest


def test_checkpointed_layers_run_in_pieces_of_max_layer_tokens(models):
    for longest in on_ranks(2, pieces_of_the_layers, models):
        assert all(5 <= tokens <= 9 for tokens in longest)


def test_max_logits_bytes_reaches_the_head(models):
    assert on_ranks(1, budgets_of_the_head, models) == [5]
