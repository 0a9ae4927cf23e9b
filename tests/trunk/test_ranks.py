"""The ranks of a sharded model agree on every choice that changes their passes, although their inputs differ."""

import copy
import datetime
import warnings

import pytest
import torch
import torch.distributed as dist
from support import forked
from support.batches import relative_error
from support.models import tiny_model
from support.rollouts import ROWS, TREE, loss_of, prepared, rollout, true_loss
from support.sharding import fsdp1, fsdp2, needs_deepspeed, whole_gradient, zero3

from tepo_kernels import trunk

NO_ADVANTAGE = [row for row in ROWS if not row[2]]
WITH_A_TRIGGER = [*TREE[:2], ([73, 9], [8, 7, 6], 1.0)]


def add_nothing(model):
    pass


def add_a_hook_that_knows_the_columns(model):
    norm = next(module for name, module in model.named_modules() if name.endswith("post_attention_layernorm"))
    norm.register_forward_hook(lambda _, __, out: out * (1 + torch.arange(out.shape[1]) / 9)[:, None])


def add_a_hook_that_reads_the_logits(model):
    inner = next(module for module in model.modules() if type(module).__name__.endswith("ForCausalLM"))
    inner.register_forward_hook(lambda _, __, output: output.logits.sum().detach() and None)


def add_a_hook_that_only_real_rows_trigger(model):
    embedding = next(module for module in model.modules() if isinstance(module, torch.nn.Embedding))
    embedding.register_forward_hook(lambda _, args, out: out * (1 + (args[0] == 73).cumsum(1))[..., None])


# Each case has what the second rank alone does to its model, that rank's rows, and the mode that both must end in.
CASES = {
    "only one rank has rows without an advantage": (add_nothing, TREE[:4], trunk.Mode.FLAT),
    "one rank has no advantage at all": (add_nothing, NO_ADVANTAGE, trunk.Mode.FLAT),
    "a hook makes one rank's trials fail": (add_a_hook_that_knows_the_columns, TREE, trunk.Mode.SHARED),
    "a hook reads one rank's logits": (add_a_hook_that_reads_the_logits, TREE, trunk.Mode.FLAT),
    "one rank's first batch fails": (add_a_hook_that_only_real_rows_trigger, WITH_A_TRIGGER, trunk.Mode.WHOLE),
}


def check(wrap, change, second_rows, mode):
    rank = dist.get_rank()
    torch.manual_seed(0)
    plain = tiny_model("llama", initializer_range=0.1)
    changed = copy.deepcopy(plain)
    model = wrap(copy.deepcopy(plain))
    change(changed)
    true_loss(plain, rollout(ROWS), num_tokens=8).backward()
    true_loss(changed, rollout(second_rows), num_tokens=8).backward()
    expected = whole_gradient(plain) + whole_gradient(changed)

    torch.manual_seed(rank)
    with torch.no_grad():
        loss_of(model, rollout(ROWS))
    if rank == 1:
        change(model)
    loss, _ = loss_of(model, rollout(second_rows if rank else ROWS), num_tokens=8, return_stats=True)
    model.backward(2 * loss) if hasattr(model, "backward") else (2 * loss).backward()
    return prepared(model).mode is mode and relative_error(whole_gradient(model), expected) < 5e-5


def failing_cases(sharding):
    warnings.simplefilter("ignore")
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    return [name for name, case in CASES.items() if not check(sharding(), *case)]


@pytest.mark.parametrize("sharding", [fsdp1, fsdp2, pytest.param(zero3, marks=needs_deepspeed)])
def test_no_rank_hangs_and_the_gradient_is_exact(sharding):
    assert forked.call(failing_cases, sharding, ranks=2) == [[], []]
