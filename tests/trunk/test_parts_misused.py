"""A loop that breaks the rules of parts gets the right gradient or a clear error."""

import gc
import weakref

import pytest
import torch
from peft import LoraConfig, get_peft_model
from support.batches import relative_error
from support.models import tiny_model
from support.parts import deep_tree, flat_gradient, group, in_parts, parts_of, tokens_run
from support.rollouts import gradient, observer, one_at_a_time, rollout, true_loss

from tepo_kernels.trunk.handover.kept import KeptPrefix

BATCH = rollout(group(rows=6))
BUDGET = 9  # Three parts borrow the prompt, and the fourth runs it.
INCOMPLETE = "The gradient is incomplete"


@pytest.fixture
def model():
    return tiny_model("llama", initializer_range=0.1)


def backward(part, batch=BATCH):
    part.tepo_loss(None, batch.adv).backward()


def assert_gradient_of(model, rows, batch=BATCH):
    found = flat_gradient(model)
    adv = torch.zeros_like(batch.adv).index_copy(0, rows, batch.adv[rows])
    assert relative_error(found, gradient(model, true_loss(model, batch._replace(adv=adv)))) < 2e-4


@pytest.mark.parametrize("kind", ["gemma3_text", "qwen3_5_text"])
@pytest.mark.parametrize("is_called", [False, True])
def test_skipping_any_part_leaves_the_others_gradient_or_raises(kind, is_called):
    model = tiny_model(kind, initializer_range=0.1)
    batch = rollout(deep_tree())
    outcomes = set()
    for skipped in range(len(list(parts_of(model, batch, 30)))):
        model.zero_grad()
        trained = []
        try:
            for number, part in enumerate(parts_of(model, batch, 30)):
                if number != skipped:
                    backward(part, batch)
                    trained.append(part.rows)
                elif is_called:
                    part.logprobs()
        except RuntimeError as error:
            outcomes.add(str(error)[: len(INCOMPLETE)])
        else:
            assert_gradient_of(model, torch.cat(trained), batch)
            outcomes.add("exact")
    assert outcomes == {"exact", INCOMPLETE}


def test_one_backward_for_all_parts_raises(model):
    losses = [part.tepo_loss(None, BATCH.adv) for part in parts_of(model, BATCH, BUDGET)]
    with pytest.raises(RuntimeError, match="before you take the next part"):
        sum(losses).backward()


def test_a_second_backward_of_one_part_raises(model):
    parts = list(parts_of(model, BATCH, BUDGET))
    loss = parts[0].tepo_loss(None, BATCH.adv)
    loss.backward(retain_graph=True)
    with pytest.raises(RuntimeError, match="one backward pass"):
        loss.backward()


def test_parts_out_of_turn_run_their_own_prefixes(model):
    for part in reversed(list(parts_of(model, BATCH, BUDGET))):
        backward(part)
    assert_gradient_of(model, torch.arange(6))


def leave_early(model):
    with pytest.warns(RuntimeWarning, match="left early"):
        for part in parts_of(model, BATCH, BUDGET):
            backward(part)
            break


def test_no_step_follows_a_loop_that_was_left_early(model):
    optimizer = torch.optim.SGD(model.parameters(), lr=1.0)
    before = model.lm_head.weight.clone()
    leave_early(model)
    torch.optim.SGD([torch.nn.Parameter(torch.ones(1))]).step()  # Another model's optimiser is free to step.
    with pytest.raises(RuntimeError, match=INCOMPLETE):
        optimizer.step()
    assert torch.equal(model.lm_head.weight, before)


@pytest.mark.parametrize("set_to_none", [True, False])
def test_zeroing_the_gradients_starts_afresh(model, set_to_none):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.0)
    leave_early(model)
    optimizer.zero_grad(set_to_none)
    for part in parts_of(model, BATCH, BUDGET):
        backward(part)
    optimizer.step()
    assert_gradient_of(model, torch.arange(6))


MOVES = {
    "an optimiser": lambda model: torch.optim.AdamW(model.parameters(), fused=True).step(),
    "in place": lambda model: model.model.layers[1].mlp.up_proj.weight.detach().mul_(1.001),
    "through data": lambda model: [weight.data.sub_(1e-3 * weight.grad) for weight in model.parameters()],
    "another mode": lambda model: model.train(),
}


@pytest.mark.filterwarnings("ignore:The loop over the parts")
@pytest.mark.parametrize("move", MOVES.values(), ids=MOVES)
def test_moving_the_weights_between_parts_raises(model, move):
    parts = parts_of(model, BATCH, BUDGET)
    backward(next(parts))
    with pytest.raises(RuntimeError, match=r"before the weights move|have changed between two parts"):
        move(model)
        backward(next(parts))


@torch.no_grad()
def test_without_a_graph_the_later_parts_see_the_new_weights(model):
    for part in parts_of(model, BATCH, BUDGET):
        torch.testing.assert_close(part.logprobs(), one_at_a_time(model, BATCH)[0][part.rows])
        model.model.layers[0].self_attn.k_proj.weight.mul_(2)


def test_a_reference_pass_with_the_adapter_off_may_come_between(model):
    model = get_peft_model(model, LoraConfig("CAUSAL_LM", target_modules="all-linear", init_lora_weights=False))
    with torch.no_grad(), model.disable_adapter():
        expected = one_at_a_time(model, BATCH)[0]
    for part in parts_of(model, BATCH, BUDGET):
        with torch.no_grad(), model.disable_adapter():
            torch.testing.assert_close(part.logprobs(), expected[part.rows])
        backward(part)
    assert_gradient_of(model, torch.arange(6))


@pytest.mark.filterwarnings("ignore:The loop over the parts")
@pytest.mark.parametrize("where", ["in the model", "in the loop", "nowhere"])
def test_an_exception_frees_what_was_kept(model, monkeypatch, where):
    kept = []
    add_gradient = KeptPrefix.add_gradient

    def watched(prefix, call, *arguments):
        add_gradient(prefix, call, *arguments)
        kept.extend(map(weakref.ref, (prefix.values(call), prefix._entries[call].gradient)))

    @observer
    def fail(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr(KeptPrefix, "add_gradient", watched)
    held = parts_of(model, BATCH, BUDGET) if where == "in the model" else None
    gc.disable()
    try:
        for part in held or parts_of(model, BATCH, BUDGET):
            backward(part)
            if where == "in the loop":
                fail()
            if where == "in the model":
                hook = model.model.norm.register_forward_hook(fail)
    except torch.OutOfMemoryError:
        assert kept and not any(reference() is not None for reference in kept)
    else:
        assert where == "nowhere" and kept and not any(reference() is not None for reference in kept)
    finally:
        gc.enable()

    if where == "in the model":
        hook.remove()
    with tokens_run(model) as tokens:
        in_parts(model, BATCH, BUDGET)
    assert tokens[False] == [23]
    assert_gradient_of(model, torch.arange(6))
