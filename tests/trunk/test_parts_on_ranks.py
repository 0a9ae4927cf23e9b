"""Parts are exact on two ranks whose trees differ in depth, under each way of sharing a model."""

import contextlib
import copy
import traceback

import pytest
import torch
import torch.distributed as dist
from support import forked
from support.batches import relative_error
from support.images import image_batch, tiny_vision_model, true_image_loss
from support.models import tiny_model
from support.parts import deep_tree, group, parts_of, tokens_run
from support.rollouts import distinct_prefixes, rollout, true_loss
from support.sharding import fsdp1, fsdp2, needs_deepspeed, whole_gradient, zero, zero3
from torch.nn.parallel import DistributedDataParallel

from .test_parts import IMAGE_ROWS
from .test_setups import BF16, BOUNDS, RECOMPUTED, Setup, adapted

SETUPS = {
    "DDP": Setup((RECOMPUTED, DistributedDataParallel)),
    "FSDP1": Setup((RECOMPUTED, fsdp1())),
    "FSDP1, original parameters, LoRA": Setup((fsdp1(use_orig_params=True),), adapt=adapted()),
    "FSDP2": Setup((fsdp2(),)),
    "FSDP2, bf16, LoRA": Setup((RECOMPUTED, fsdp2(param_dtype=BF16)), BF16, adapt=adapted()),
    "ZeRO-1": Setup((zero(1),)),
    "ZeRO-2, bf16": Setup((RECOMPUTED, zero(2, bf16=True)), BF16),
    "ZeRO-3": Setup((RECOMPUTED, zero3())),
    "ZeRO-3, LoRA": Setup((zero3(),), adapt=adapted()),
}
PLACEHOLDER = 2  # the tokens of a pass that only keeps another rank company


def train(model, parts, adv):
    """Reduces the gradients only in the last part, wherever a wrapper leaves that to its caller."""
    for part in parts:
        is_ddp = isinstance(model, DistributedDataParallel)
        if hasattr(model, "set_gradient_accumulation_boundary"):
            model.set_gradient_accumulation_boundary(part.is_last)
        with model.no_sync() if is_ddp and not part.is_last else contextlib.nullcontext():
            loss = 2 * part.tepo_loss(None, adv, num_tokens=8, max_layer_tokens=16)
            model.backward(loss) if hasattr(model, "backward") else loss.backward()


def wrapped(setup, plain):
    inner = model = copy.deepcopy(plain)
    for wrap in setup.wraps:
        model = wrap(model)
    return inner, model


def check_text(setup, kind, shares):
    plain = (setup.adapt or (lambda model: model))(tiny_model(kind, initializer_range=0.1))
    inner, model = wrapped(setup, plain)
    sum(true_loss(plain, rollout(rows), num_tokens=8) for rows in shares).backward()

    rows = shares[dist.get_rank()]
    batch = rollout(rows)
    parts = list(parts_of(model, batch, 30, group=dist.group.WORLD))
    with tokens_run(inner) as tokens:
        train(model, parts, batch.adv)
    assert relative_error(whole_gradient(model), whole_gradient(plain)) < BOUNDS[setup.rounds_to]
    assert 0 <= sum(tokens[True]) - distinct_prefixes(rows) <= PLACEHOLDER * len(parts)
    assert sum(tokens[False]) < distinct_prefixes(rows)


def check_images(setup, kind, shares):
    plain = tiny_vision_model(kind)
    _, model = wrapped(setup, plain)
    batches = [image_batch(plain, rows) for rows in shares]
    (sum(true_image_loss(plain, batch) for batch in batches) / 8).backward()

    batch = batches[dist.get_rank()]
    parts = parts_of(model, batch.rollout, 4, group=dist.group.WORLD, model_inputs=batch.model_inputs)
    train(model, parts, batch.rollout.adv)
    assert relative_error(whole_gradient(model), whole_gradient(plain)) < BOUNDS[None]


def on_a_rank(check, kind, names, shares):
    dist.init_process_group("gloo")
    faults = {}
    for name in names:
        torch.manual_seed(0)
        try:
            check(SETUPS[name], kind, shares)
        except AssertionError:
            faults[name] = traceback.format_exc()
    return faults


@needs_deepspeed
@pytest.mark.parametrize("kind", ["llama", pytest.param("qwen3_5_text", marks=pytest.mark.slow)])
def test_one_rank_has_a_deep_tree_and_the_other_a_small_group(kind):
    assert forked.call(on_a_rank, check_text, kind, list(SETUPS), (deep_tree(), group(4)), ranks=2) == [{}, {}]


@needs_deepspeed
@pytest.mark.slow
def test_one_rank_has_images_and_the_other_text():
    names = ["DDP", "FSDP2", "ZeRO-3"]
    assert forked.call(on_a_rank, check_images, "qwen3_vl", names, (IMAGE_ROWS, group(4, 9)), ranks=2) == [{}, {}]


def moving_the_weights():
    dist.init_process_group("gloo")
    batch = rollout(group())
    errors = []
    for name in ("FSDP1", "FSDP2", "ZeRO-3"):
        _, model = wrapped(SETUPS[name], tiny_model("llama"))
        step = model.step if hasattr(model, "step") else torch.optim.SGD(model.parameters()).step
        parts = list(parts_of(model, batch, 9))
        parts[0].is_last = True
        train(model, parts[:1], batch.adv)
        with pytest.raises(RuntimeError) as error:
            step()
        errors.append("The gradient is incomplete" in str(error.value))
    return errors


@needs_deepspeed
def test_a_sharded_model_refuses_a_step_between_parts():
    assert forked.call(moving_the_weights, ranks=2) == [[True] * 3] * 2
