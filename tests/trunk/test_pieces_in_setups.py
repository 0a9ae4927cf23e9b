"""Layers run in pieces in the set-ups that people train in. Two batches go forward before one backward.

On two ranks the rows differ in length, and one of the second rank's batches has no advantage at all.
"""

import copy
import traceback

import pytest
import torch
import torch.distributed as dist
from support import forked
from support.batches import relative_error
from support.gpu_attention import gpu
from support.models import tiny_model
from support.rollouts import ROWS, TREE, distinct_prefixes, loss_of, prepared, rollout, true_loss, watch_tokens
from support.sharding import fsdp1, fsdp2, needs_deepspeed, whole_gradient, zero, zero3
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from .test_setups import (
    BF16,
    BOUNDS,
    FP16,
    RECOMPUTED,
    SELECTIVE,
    Setup,
    adapted,
    checkpointed,
    compiled_by_layer,
    in_wrappers,
    weights_in,
)

LIMIT = 5
REENTRANT = checkpointed(use_reentrant=True)
ALONE = {
    "reentrant": Setup((REENTRANT,)),
    "selective": Setup((SELECTIVE,)),
    "checkpoint wrappers": Setup((in_wrappers(),)),
    "both at once": Setup((RECOMPUTED, in_wrappers())),
    "autocast": Setup((RECOMPUTED,), BF16, autocast=True),
    "a GPU, selective, fp16": Setup((weights_in(FP16), SELECTIVE), FP16, machine=gpu),
    "LoRA, bf16": Setup((weights_in(BF16), RECOMPUTED), BF16, adapt=adapted()),
    "DoRA, reentrant": Setup((REENTRANT,), adapt=adapted(use_dora=True)),
    "compiled by layer": Setup((RECOMPUTED, compiled_by_layer)),
    "compiled": Setup((RECOMPUTED, lambda model: torch.compile(model, backend="aot_eager"))),
}
ON_TWO_RANKS = {
    "DDP": Setup((RECOMPUTED, DistributedDataParallel)),
    "DDP, reentrant, bf16": Setup((weights_in(BF16), REENTRANT, DistributedDataParallel), BF16),
    "FSDP1, bf16": Setup((RECOMPUTED, fsdp1(BF16)), BF16),
    "FSDP1, original parameters, bf16": Setup((REENTRANT, fsdp1(BF16, use_orig_params=True)), BF16),
    "FSDP1, original parameters, LoRA": Setup((RECOMPUTED, fsdp1(use_orig_params=True)), adapt=adapted()),
    "FSDP2, reentrant": Setup((REENTRANT, fsdp2())),
    "FSDP2, bf16": Setup((RECOMPUTED, fsdp2(param_dtype=BF16)), BF16),
    "FSDP2, bf16, LoRA": Setup((RECOMPUTED, fsdp2(param_dtype=BF16)), BF16, adapt=adapted()),
    "ZeRO-2, bf16": Setup((RECOMPUTED, zero(2, bf16=True)), BF16),
    "ZeRO-3": Setup((RECOMPUTED, zero3())),
    "ZeRO-3, bf16": Setup((RECOMPUTED, zero3(bf16=True)), BF16),
    "ZeRO-3, reentrant, LoRA": Setup((REENTRANT, zero3()), adapt=adapted()),
}


def check(setup, kind, shares, rank=0):
    torch.manual_seed(0)
    torch.compiler.reset()
    plain = (setup.adapt or (lambda model: model))(tiny_model(kind, initializer_range=0.1))
    model = copy.deepcopy(plain)
    sum(true_loss(plain, rollout(rows), num_tokens=8) for share in shares for rows in share).backward()
    tokens = watch_tokens(model)
    for wrap in setup.wraps:
        model = wrap(model)

    with setup.machine():
        with torch.autocast("cpu", setup.rounds_to or BF16, enabled=setup.autocast):
            with torch.no_grad():
                loss_of(model)  # The trials run here.
            tokens.clear()
            losses = [loss_of(model, rollout(rows), num_tokens=8, max_layer_tokens=LIMIT) for rows in shares[rank]]
        in_forward = sum(tokens)
        loss = len(shares) * sum(losses)
        model.backward(loss) if hasattr(model, "backward") else loss.backward()

    real_tokens = sum(map(distinct_prefixes, shares[rank]))
    assert max(tokens) <= LIMIT and real_tokens <= in_forward <= real_tokens + LIMIT  # An empty pass runs a few.
    assert relative_error(whole_gradient(model), whole_gradient(plain)) < BOUNDS[setup.rounds_to]


@pytest.mark.parametrize("kind", ["llama", "lfm2"])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("compiled" in name)) for name in ALONE]
)
def test_in_one_process(name, kind):
    check(ALONE[name], kind, [(TREE, ROWS)])


def on_a_rank(kind):
    dist.init_process_group("gloo")
    faults = {}
    for name, setup in ON_TWO_RANKS.items():
        shares = [(TREE, ROWS), (ROWS[:2], [row for row in ROWS if not row[2]])]
        try:
            check(setup, kind, shares, dist.get_rank())
        except AssertionError:
            faults[name] = traceback.format_exc()
    return faults


@pytest.mark.parametrize("kind", ["llama", pytest.param("bamba", marks=pytest.mark.slow)])
@needs_deepspeed
def test_on_two_ranks(kind):
    assert forked.call(on_a_rank, kind, ranks=2) == [{}, {}]


def with_its_mlps_apart(model):
    for layer in model.model.layers:
        fully_shard(layer.mlp, mesh=dist.device_mesh.init_device_mesh("cpu", (2,)))
    return fsdp2()(model)


def count_the_gathers():
    dist.init_process_group("gloo")
    found = {}
    for name, shard in {"FSDP1": fsdp1(), "FSDP2": fsdp2(), "nested": with_its_mlps_apart}.items():
        model = shard(RECOMPUTED(tiny_model("llama")))
        loss_of(model).backward()
        counts = []
        for limit in (1000, 3 + dist.get_rank()):
            with torch.profiler.profile() as profile:
                loss_of(model, max_layer_tokens=limit).backward()
            counts.append(sum(event.name == "gloo:all_gather" for event in profile.events()))
        found[name] = (*counts, prepared(model).describe()["layers"])
    return found


def test_pieces_add_no_gathers_under_fsdp():
    for found in forked.call(count_the_gathers, ranks=2):
        assert all(whole == in_pieces > 0 for whole, in_pieces, _ in found.values())
        assert [layers.startswith("they run in pieces") for *_, layers in found.values()] == [True, True, False]
        assert "FSDP would gather" in found["nested"][2]
