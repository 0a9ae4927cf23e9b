"""Models that cannot run as one flat row, against one unpadded sequence at a time."""

import pytest
import torch
from peft import LoraConfig, get_peft_model
from support.batches import relative_error
from support.models import tiny_model
from support.rollouts import (
    TREE,
    assert_as_one_at_a_time,
    distinct_prefixes,
    gradient,
    loss_of,
    rollout,
    true_loss,
    trunk_passes,
    watch_tokens,
)
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from tepo_kernels import trunk

pytestmark = pytest.mark.filterwarnings("error:The head cannot", "error:The trunk cannot")
CPU = torch.device("cpu")


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        ("bloom", "attention interface"),
        ("jamba", "its JambaMambaMixer mixes tokens"),
        ("gpt_oss", "its Around mixes tokens"),
        ("gemma2", "softcap"),
    ],
)
def test_their_weights_multiply_each_distinct_prefix_once(kind, reason):
    model = never_flat(kind) if kind == "gpt_oss" else tiny_model(kind)
    assert_as_one_at_a_time(model, batch=rollout(TREE))
    tokens = watch_tokens(model)
    weights = sum(module.weight.numel() for module in model.base_model.modules() if isinstance(module, nn.Linear))
    if kind == "gpt_oss":  # Its routers and experts are bare matrices, and a token visits two of four experts.
        model.set_experts_implementation("eager")
        for layer in model.model.layers:
            experts = layer.mlp.experts
            weights += layer.mlp.router.weight.numel() + (experts.gate_up_proj.numel() + experts.down_proj.numel()) / 2

    with FlopCounterMode(display=False) as counter:
        loss_of(model, rollout(TREE))
    counts = counter.get_flop_counts()["Global"]
    head = 2 * model.get_output_embeddings().weight.numel() * int(rollout([row for row in TREE if row[2]]).mask.sum())
    products = counts.get(torch.ops.aten.mm, 0) + counts.get(torch.ops.aten.addmm, 0) - head
    assert tokens == [distinct_prefixes(TREE)] and reason in trunk.prepare(model, CPU).describe()["trunk"]
    assert 1 <= products / (2 * weights * distinct_prefixes(TREE)) < 1.05


def test_a_row_that_is_a_prefix_of_another_does_not_run_as_a_row():
    """Of the six rows with an advantage, two are earlier turns of a third, and one is a repeat."""
    model = tiny_model("gemma2")
    loss_of(model)
    with trunk_passes(model) as passes:
        loss_of(model, rollout(TREE))
        loss_of(model, rollout([TREE[0], TREE[2], TREE[5]]))
    assert passes == [(3 * 11, True), (11, True)]


def test_a_leak_is_found_in_bf16_even_while_its_weights_are_zero():
    model = tiny_model("jamba").bfloat16()
    nn.init.zeros_(model.model.layers[0].mamba.out_proj.weight)
    assert "mixes tokens" in trunk.prepare(model, CPU).describe()["trunk"]


class Around(nn.Module):
    def __init__(self, inner, function):
        super().__init__()
        self.inner, self.function = inner, function

    def forward(self, states):
        return self.function(self.inner, states)


def never_flat(kind, **settings):
    """Returns a model whose last norm also sums over each row's past."""
    model = tiny_model(kind, **settings)
    name = "embedding_norm" if kind == "lfm2" else "norm"
    setattr(model.model, name, Around(getattr(model.model, name), lambda norm, states: norm(states.cumsum(1))))
    return model


def around_the_mlp(function):
    model = never_flat("lfm2")
    layer = model.model.layers[1]
    layer.feed_forward = Around(layer.feed_forward, function)
    return model


def test_columns_are_not_taken_for_rows_when_there_are_as_many():
    """The mean over a row's past makes the outer module a mixer, and the inner one sees [W,B,H]."""
    model = around_the_mlp(lambda mlp, x: mlp(x.transpose(0, 1)).cumsum(0).transpose(0, 1))
    rows = [([11, 12], [20 + n, 30 + n, 40 + n], 1.0 + n) for n in range(4)]
    tokens = watch_tokens(model)
    assert_as_one_at_a_time(model, batch=rollout(rows))
    assert tokens[-1] == distinct_prefixes(rows) == 10


def test_a_module_that_knows_a_tokens_place_is_left_on_its_rows():
    model = around_the_mlp(lambda mlp, x: mlp(x) * torch.arange(x.shape[1])[:, None].cos())
    tokens = watch_tokens(model)
    assert_as_one_at_a_time(model, batch=rollout(TREE))
    assert tokens[-1] == distinct_prefixes(TREE)  # the one inside it shares


def with_a_capacity(mlp, x):
    chosen = x[..., 0] > 0
    place = torch.where(
        chosen, chosen.flatten().cumsum(0).view_as(chosen), (~chosen).flatten().cumsum(0).view_as(chosen)
    )
    return mlp(x) * (place <= chosen.numel() * 0.4)[..., None]


def scaled_by_the_batch(mlp, x):
    step = x.detach().abs().amax() / 127
    return mlp(x + ((x / step).round() * step - x).detach())


@pytest.mark.parametrize(("function", "reason"), [(with_a_capacity, "other rows"), (scaled_by_the_batch, "each other")])
def test_rows_that_affect_each_other_run_as_they_came(function, reason):
    model = around_the_mlp(function)
    with pytest.warns(UserWarning, match=f"trunk cannot be packed.*{reason}") as caught:
        found = [gradient(model, loss_of(model, rollout(TREE), pack=pack)) for pack in (True, True, False)]
    assert relative_error(*found[1:]) < 1e-6 and len(caught) == 1


def test_a_config_that_asks_for_router_logits_does_no_harm():
    assert_as_one_at_a_time(model := never_flat("gpt_oss", output_router_logits=True), batch=rollout(TREE))
    assert trunk.prepare(model, CPU).mode is trunk.Mode.SHARED


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_tells_batches_of_one_shape_apart_and_from_a_plain_pass(reentrant):
    config = LoraConfig("CAUSAL_LM", target_modules="all-linear", init_lora_weights=False)
    model = get_peft_model(tiny_model("gemma2"), config)
    first, second = (
        rollout([([9] * shared + [20 + n] * (5 - shared), [30 + n, 40], 1.0 + n) for n in range(3)])
        for shared in (2, 5)
    )

    def plain():
        return model(first.ids[:, 2:8]).logits.square().mean()

    expected = gradient(model, true_loss(model, first) + plain() + true_loss(model, second))
    model.train().gradient_checkpointing_enable({"use_reentrant": reentrant})
    total = loss_of(model, first) + plain() + loss_of(model, second)
    assert relative_error(gradient(model, total), expected) < 5e-5


@pytest.mark.parametrize("fails_in", ["forward", "backward", "neither"])
def test_the_model_is_left_as_found(fails_in):
    def state():
        return [(m.training, set(vars(m)), len(m._forward_hooks), len(m._forward_pre_hooks)) for m in model.modules()]

    def fail(*_):
        if torch.is_grad_enabled() == (fails_in == "forward") and fails_in != "neither":
            raise ZeroDivisionError

    model = tiny_model("gemma2").train()
    linear = model.model.layers[0].mlp.up_proj
    (linear.register_forward_hook if fails_in == "forward" else linear.weight.register_hook)(fail)
    before = state()
    try:
        (loss_of(model) + loss_of(model, rollout(TREE))).backward()
    except ZeroDivisionError:
        fails_in = "neither"
    assert state() == before and fails_in == "neither"
