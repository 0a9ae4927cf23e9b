"""`causal_lm_microbatches`, and the example of a loop of one's own."""

import copy
import re
import sys

import own_loop
import pytest
import torch
import torch.distributed as dist
from support import forked
from support.batches import relative_error
from support.models import save_tiny_model, tiny_model
from support.rollouts import ROWS, TREE, distinct_prefixes, gradient, loss_of, one_at_a_time, rollout, watch_tokens
from support.sharding import fsdp2, whole_gradient
from torch.nn.parallel import DistributedDataParallel

from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_microbatches


def parts_of(model, rows, skip=False, **options):
    batch = rollout(rows)
    adv = batch.adv if skip else None
    parts = causal_lm_microbatches(model, batch.ids, batch.mask, attention_mask=batch.attended, adv=adv, **options)
    return [part.tolist() for part in parts]


def test_groups_that_were_scattered_come_together():
    assert sorted(parts_of(tiny_model(), ROWS, max_tokens=13)) == [[0, 3, 6], [1, 4], [2, 5]]


def test_rows_without_an_advantage_are_left_out():
    model = tiny_model()
    assert sorted(parts_of(model, ROWS, skip=True, max_tokens=13)) == [[0, 3, 6], [1, 4]]
    assert parts_of(model, [row for row in ROWS if not row[2]], skip=True, max_tokens=13) == []


@pytest.mark.parametrize("kind", ["qwen2", "gemma2", "lfm2"])
@pytest.mark.parametrize("max_tokens", [1, 12, 20, 1000])
def test_each_row_is_in_one_part_and_no_part_of_several_rows_runs_more_than_the_budget(kind, max_tokens):
    model = tiny_model(kind)
    tokens = watch_tokens(model)
    rows = ROWS + TREE
    parts = parts_of(model, rows, max_tokens=max_tokens)
    assert sorted(row for part in parts for row in part) == list(range(len(rows)))
    for part in parts:
        batch = rollout([rows[row] for row in part])
        causal_lm_logprobs(model, batch.ids, batch.mask, attention_mask=batch.attended)
        assert len(part) == 1 or tokens[-1] <= max_tokens
    assert (len(parts) == 1) == (max_tokens == 1000)


@pytest.mark.parametrize("options", [{}, {"return_stats": True}, {"pack": False}])
def test_an_empty_part_has_a_loss_of_zero_and_gives_every_parameter_zeros(options):
    model = tiny_model()
    nothing = torch.zeros(0, dtype=torch.long)
    result = loss_of(model, type(rollout())(*(tensor[nothing] for tensor in rollout())), **options)
    loss = result[0] if options.get("return_stats") else result
    loss.backward()
    assert loss == 0 and not any(parameter.grad.any() for parameter in model.parameters())


@pytest.mark.parametrize("max_tokens", [0, 0.5, -1, None, "8"])
def test_a_bad_budget_is_named(max_tokens):
    with pytest.raises((TypeError, ValueError), match="max_tokens"):
        parts_of(tiny_model(), ROWS, max_tokens=max_tokens)


def policy_and_reference():
    torch.manual_seed(0)
    return tiny_model(), tiny_model().requires_grad_(False)


def plain_gradient(model, reference, rows):
    batch = rollout(rows)
    logp = one_at_a_time(model, batch)[0]
    losses = own_loop.token_losses(logp, logp.detach(), one_at_a_time(reference, batch)[0], batch.adv)
    return gradient(model, (losses * batch.mask).sum() / batch.mask.sum())


def test_the_examples_update_accumulates_the_plain_gradient_from_the_distinct_prefixes():
    model, reference = policy_and_reference()
    expected = plain_gradient(copy.deepcopy(model), reference, ROWS)
    tokens = watch_tokens(model)
    own_loop.update(model, reference, own_loop.Rollout(*rollout(ROWS)), max_tokens=13)
    assert relative_error(whole_gradient(model), expected) < 5e-5
    assert sum(tokens[-3:]) == distinct_prefixes([(prompt, response, 1) for prompt, response, _ in ROWS])


def errors_on_a_rank():
    """The second rank has one row, so all but one of its micro-batches are empty."""
    dist.init_process_group("gloo")
    shares = [ROWS, TREE[:1]]
    errors = []
    for wrap in (DistributedDataParallel, fsdp2()):
        model, reference = policy_and_reference()
        expected = plain_gradient(copy.deepcopy(model), reference, ROWS + TREE[:1])
        model = wrap(model)
        own_loop.update(model, reference, own_loop.Rollout(*rollout(shares[dist.get_rank()])), max_tokens=13)
        errors.append(relative_error(whole_gradient(model), expected))
    parts = parts_of(model, shares[dist.get_rank()], max_tokens=13, group=dist.group.WORLD)
    return max(errors), sorted(map(len, parts))


def test_two_ranks_get_equally_many_parts_and_the_plain_gradient():
    errors, sizes = zip(*forked.call(errors_on_a_rank, ranks=2), strict=True)
    assert max(errors) < 5e-5 and sizes == ([2, 2, 3], [0, 0, 1])


def run_the_example(model):
    sys.argv = ["own_loop.py", "--model", model, "--steps", "2", "--max-tokens", "300"]
    own_loop.main()


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_example_runs(tmp_path, ranks):
    outcome = forked.run(run_the_example, save_tiny_model(tmp_path), ranks=ranks)
    assert len(outcome.values) == ranks, outcome.output
    assert len(re.findall(r"step \d: reward 0\.\d+, loss -?\d", outcome.output)) == 2
