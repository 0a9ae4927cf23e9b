"""Updates on real DeepSpeed ranks, against one process with plain autograd."""

import itertools
import math
from unittest import mock

import pytest
import torch
from support import forked
from support.batches import relative_error
from support.models import own_logprobs, save_tiny_model, tiny_model
from support.rollouts import observer, trunk_passes
from torch.nn.utils import parameters_to_vector
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM

from tepo_kernels import group_advantages, objectives, reference, trunk
from tepo_kernels._head import products
from tepo_kernels._head.options import DEFAULT_MAX_LOGITS_BYTES
from tepo_kernels.trunk import Mode
from tepo_kernels.trunk.handover import cuts
from tepo_trainer import Problem, ranks
from tepo_trainer.recipes import Recipe
from tepo_trainer.responses import Group, Response
from tepo_trainer.training.policy import batches
from tepo_trainer.training.policy import policy as policies
from tepo_trainer.training.policy.loss import scorer_for
from tepo_trainer.training.policy.policy import Policy

TEMPERATURE, EPS = 0.6, 0.05
# Lengths and scores. On two ranks, the first has one micro-batch, which is dead, and the second has three.
UNEVEN = [[(30, 0.5), (9, 1), (1, 0), (8, 1), (7, 0)]]
EVEN = [[(1, 1), (9, 0), (4, 0)], [(5, 0), (5, 1), (2, 1)]]


def recipe(model, **keys):
    settings = {"temperature": TEMPERATURE, "eps": EPS, "learning_rate": 0.02, "microbatch_tokens": 16}
    return Recipe(model=model, data="unused", **{**settings, **keys})


def logprobs(model, group, tokens):
    return [part[-len(tokens) :] for part in own_logprobs(model, group + tokens, TEMPERATURE)]


@torch.no_grad()
def make_groups(folder, work, gap=0.0, system=()):
    model, generator, groups = AutoModelForCausalLM.from_pretrained(folder), torch.Generator().manual_seed(0), []
    for number, members in enumerate(work):
        prompt, responses = [*system, *[5, 6, 7][: 1 + 2 * number]], []
        for length, score in members:
            tokens = torch.randint(257, (length,), generator=generator).tolist()
            responses.append(
                Response(tokens, (logprobs(model, prompt, tokens)[0] - gap).tolist(), "", score, False, False)
            )
        groups.append(Group(Problem("", ""), prompt, responses))
    return groups


def plain_updates(folder, groups, loss_fn):
    """Two updates, so that the second is off-policy. Adam's eps is 1, so that the gradient's scale shows."""
    model = AutoModelForCausalLM.from_pretrained(folder)
    optimizer, norms = torch.optim.AdamW(model.parameters(), 0.02, eps=1, weight_decay=0), []
    start, old_logp = parameters_to_vector(model.parameters()).detach(), None
    pairs = [(group.prompt, response.tokens) for group in groups for response in group.responses]
    mask = pad_sequence([torch.ones(len(tokens), dtype=torch.bool) for _, tokens in pairs], True)
    adv = group_advantages(torch.tensor([group.scores for group in groups], dtype=torch.float32)).flatten()
    for _ in range(2):
        logp, entropy = (pad_sequence(part, True) for part in zip(*(logprobs(model, *p) for p in pairs), strict=True))
        old_logp = logp.detach() if old_logp is None else old_logp
        optimizer.zero_grad()
        loss_fn(logp, old_logp, adv, mask, entropy).backward()
        norms.append(torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0).item())
        optimizer.step()
    return parameters_to_vector(model.parameters()).detach() - start, norms


def start(settings, groups):
    ranks.join()
    policy = Policy(settings)
    cut = batches.cut(groups, settings, policy.packing)
    for group in policy.engine.optimizer.param_groups:
        group["eps"] = 1
    policy.prepare(cut)
    return policy, cut[0]


def flat(policy):
    return torch.cat([weight.flatten().float().cpu() for _, weight in policy.weights()])


def our_updates(settings, groups):
    policy, batch = start(settings, groups)
    before = flat(policy)
    updates = [policy.update(batch) for _ in range(2)]
    return flat(policy) - before, updates


def assert_same(found, expected, tolerance=1e-3):
    for change, updates in found:
        assert relative_error(change, expected[0]) < tolerance
        assert [update.grad_norm for update in updates] == pytest.approx(expected[1], rel=tolerance / 10)


def plain_tepo(logp, old_logp, adv, mask, entropy):
    return reference.tepo_loss(logp, old_logp, adv, mask, eps=EPS)


@pytest.fixture(scope="module")
def tied(tmp_path_factory):
    return save_tiny_model(tmp_path_factory.mktemp("tied"), tie_word_embeddings=True)


@pytest.mark.parametrize(
    ("stage", "head", "work", "count"),
    [(stage, *case, 2) for stage in range(4) for case in [("tiny", UNEVEN), ("tied", EVEN)]]
    + [(stage, "tiny", EVEN, 1) for stage in (2, 3)],
)
def test_every_stage_gives_the_update_of_plain_autograd(request, stage, head, work, count):
    groups = make_groups(model := request.getfixturevalue(head), work)
    settings = recipe(model, zero_stage=stage, gradient_checkpointing=head == "tiny")
    assert_same(forked.call(our_updates, settings, groups, ranks=count), plain_updates(model, groups, plain_tepo))


def updates_and_passes(settings, groups):
    policy, batch = start(settings, groups)
    before = flat(policy)
    updates = [policy.update(batch)]
    with trunk_passes(policy.model) as passes:
        updates.append(policy.update(batch))
    return (flat(policy) - before, updates), sum(tokens for tokens, has_a_graph in passes if has_a_graph)


@pytest.mark.parametrize("stage", [1, 3])
def test_so_do_micro_batches_that_borrow_a_long_prompt(tiny, stage):
    groups = make_groups(tiny, [[(9, 1), (9, 0), (8, 0.5)], [(5, 0), (12, 1), (7, 1)]], system=range(10, 70))
    settings = recipe(tiny, zero_stage=stage, gradient_checkpointing=True)
    found, tokens = zip(*forked.call(updates_and_passes, settings, groups, ranks=2), strict=True)
    assert_same(list(found), plain_updates(tiny, groups, plain_tepo))
    assert max(tokens) < 100  # Each rank has about three rows of 70 tokens.


def updates_and_rows_of_logits(settings, groups):
    with mock.patch.object(products, "write_logits", wraps=products.write_logits) as write_logits:
        policy, batch = start(settings, groups)
        before = flat(policy)
        updates = [policy.update(batch)]
        write_logits.reset_mock()  # The trials have run by now.
        updates.append(policy.update(batch))
    return (flat(policy) - before, updates), max(len(call.args[0]) for call in write_logits.call_args_list)


def test_so_does_a_small_budget_for_the_logits(tiny):
    groups = make_groups(tiny, UNEVEN)
    [(found, rows)] = forked.call(updates_and_rows_of_logits, recipe(tiny, max_logits_bytes=3 * 257 * 4), groups)
    assert_same([found], plain_updates(tiny, groups, plain_tepo))
    assert rows == 3 and recipe(tiny).max_logits_bytes == DEFAULT_MAX_LOGITS_BYTES


def updates_and_longest_piece(settings, groups):
    policy, batch = start(settings, groups)
    before = flat(policy)
    updates = [policy.update(batch)]
    with mock.patch.object(cuts, "cut", wraps=cuts.cut) as cut:
        updates.append(policy.update(batch))
    longest = max(length / count for length, _, count in (call.args for call in cut.call_args_list))
    return (flat(policy) - before, updates), longest


def test_so_do_layers_in_pieces_under_zero_3(tiny):
    groups = make_groups(tiny, UNEVEN)
    settings = recipe(tiny, zero_stage=3, gradient_checkpointing=True, max_layer_tokens=4)
    found, longest = zip(*forked.call(updates_and_longest_piece, settings, groups, ranks=2), strict=True)
    assert_same(list(found), plain_updates(tiny, groups, plain_tepo))
    assert max(longest) <= 4


def test_so_does_the_trunk_unpacked(tiny):
    groups = make_groups(tiny, UNEVEN)
    assert_same(forked.call(our_updates, recipe(tiny, pack=False), groups), plain_updates(tiny, groups, plain_tepo))


@pytest.mark.parametrize("name", ["grpo", "kl", "max_entropy", "gspo"])
def test_other_objectives_do_so_too(tiny, name):
    def loss_fn(logp, old_logp, adv, mask, entropy):
        extra = {"kl": {"ref_logp": old_logp, "beta": 2}, "max_entropy": {"entropy": entropy, "beta": 2}}.get(name, {})
        return getattr(objectives, name)(logp, old_logp, adv, mask, eps=EPS, **extra)

    settings = recipe(tiny, zero_stage=3, objective=name, beta=2 if name in ("kl", "max_entropy") else None)
    found = forked.call(our_updates, settings, groups := make_groups(tiny, UNEVEN), ranks=2)
    assert_same(found, plain_updates(tiny, groups, loss_fn))
    first, second = found[0][1]
    assert first.clip_fraction == 0 < second.clip_fraction <= 25 / 55


@pytest.mark.parametrize(("name", "count"), [("grpo", 2), ("tepo", 1)])
def test_beta_adds_a_kl_term_that_reaches_a_unanimous_group(tiny, name, count):
    kls = []

    def loss_fn(logp, old_logp, adv, mask, entropy):
        log_ratio = (old_logp - logp)[mask]  # The model that sampled is also the initial one.
        kls.append((log_ratio.exp() - 1 - log_ratio).mean())
        return getattr(objectives, name)(logp, old_logp, adv, mask, eps=EPS) + 2 * kls[-1]

    groups = make_groups(tiny, [EVEN[0], [(5, 1), (5, 1), (2, 1)]])
    found = forked.call(our_updates, recipe(tiny, objective=name, beta=2), groups, ranks=count)
    assert_same(found, plain_updates(tiny, groups, loss_fn))
    assert [update.kl for update in found[0][1]] == pytest.approx([kl.item() for kl in kls], rel=1e-3, abs=1e-8)


def test_rollout_correction_weighs_the_advantage(tiny):
    def loss_fn(logp, old_logp, adv, mask, entropy):
        return plain_tepo(logp, old_logp, adv * weight, mask, entropy)

    for gap in (0.3, 1.0):
        groups, weight = make_groups(tiny, EVEN, gap), min(math.exp(gap), 2)
        found = forked.call(our_updates, recipe(tiny, rollout_correction=True, max_sampler_gap=2), groups)
        assert_same(found, plain_updates(tiny, groups, loss_fn))


def test_a_response_outside_the_band_is_left_out_and_still_counted_in_n(tiny):
    def loss_fn(logp, old_logp, adv, mask, entropy):
        return plain_tepo(logp, old_logp, adv * torch.tensor([1, 0, 1, 1, 1, 0]), mask, entropy)

    groups = make_groups(tiny, EVEN)
    for group, place, gap in ((groups[0], 1, 0.05), (groups[1], 2, -0.05), (groups[1], 0, 0.01)):
        group.responses[place].sampler_logp[:] = [value - gap for value in group.responses[place].sampler_logp]
    found = forked.call(our_updates, recipe(tiny, mismatch_low=0.98, mismatch_high=1.02), groups)
    assert_same(found, plain_updates(tiny, groups, loss_fn))


def stale_update(settings, groups):
    policy, batch = start(settings, groups)
    before = flat(policy)
    with pytest.raises(ValueError) as error:
        policy.update(batch)
    return str(error.value), torch.equal(flat(policy), before)


@pytest.mark.parametrize("gap", [0.3, math.nan])
def test_a_stale_sampler_stops_the_run_before_any_weight_moves(tiny, gap):
    [(message, unmoved)] = forked.call(stale_update, recipe(tiny), make_groups(tiny, EVEN, gap))
    assert f"by {gap} on average, so its weights look stale" in message and unmoved


def trunk_tokens(settings, groups):
    ranks.join()
    policy, seen = Policy(settings), []
    policy.find_old_logprobs(batches.cut(groups, settings, policy.packing))  # the first batch is also checked
    policy.model.model.norm.register_forward_hook(
        observer(lambda _, __, out: seen.append((out.shape[1], out.requires_grad)))
    )
    policy.prepare(cut := batches.cut(groups, settings, policy.packing))
    assert sum(policy.update(batch).tokens_run for batch in cut) == sum(count for count, graph in seen if graph)
    return seen


@pytest.mark.parametrize(("size", "passes"), [(2, [(23, True)]), (1, [(12, False), (12, True), (12, True)])])
def test_only_later_updates_need_a_pass_for_their_old_log_probs(tiny, size, passes):
    settings = recipe(tiny, minibatch_prompts=size, microbatch_tokens=24)
    assert forked.call(trunk_tokens, settings, make_groups(tiny, EVEN)) == [passes]


def poisoned_update(settings, groups, what):
    policy, batch = start(settings, groups)
    real = policies.loss_of

    def poisoned(*arguments):
        found = real(*arguments)
        loss = found.value
        if ranks.rank() == 1 and what == "gradient":
            loss.register_hook(lambda grad: grad * math.inf)
        return found._replace(value=loss + (math.inf if ranks.rank() == 1 and what == "loss" else 0))

    before = flat(policy)
    with mock.patch.object(policies, "loss_of", poisoned):
        bad = policy.update(batch)
    unchanged = torch.equal(flat(policy), before)
    return bad.applied, unchanged, policy.update(batch).applied, bool((flat(policy) - before).abs().max() > 0)


@pytest.mark.parametrize(
    ("stage", "what", "bf16"), [(0, "gradient", False), (1, "loss", False), (2, "gradient", True), (3, "loss", True)]
)
def test_a_non_finite_update_on_one_rank_is_skipped_on_all(tiny, stage, what, bf16):
    settings = recipe(tiny, zero_stage=stage, bf16=bf16)
    assert (
        forked.call(poisoned_update, settings, make_groups(tiny, EVEN), what, ranks=2)
        == [(False, True) + (True,) * 2] * 2
    )


def layer_passes(settings, groups):
    policy, batch = start(settings, groups)
    passes = []
    policy.model.model.layers[0].input_layernorm.register_forward_pre_hook(
        lambda *_: passes.append(torch.is_grad_enabled())
    )
    policy.update(batch)
    return sum(passes) / len(batch.microbatches)


def test_gradient_checkpointing_recomputes_the_layers(tiny):
    assert forked.call(layer_passes, recipe(tiny, gradient_checkpointing=True), make_groups(tiny, EVEN)) == [2]


def test_gradient_checkpointing_leaves_dropout_off(tmp_path):
    """OPT's layers read their own training flag."""
    groups = make_groups(model := save_tiny_model(tmp_path, "opt"), EVEN)
    found = forked.call(our_updates, recipe(model, gradient_checkpointing=True), groups)
    assert_same(found, plain_updates(model, groups, plain_tepo))


@pytest.mark.parametrize("mode", Mode)
def test_every_rank_gets_as_many_micro_batches_and_nothing_is_lost(mode):
    sequences = [batches.Sequence([n // 4] * 9, [n] * (n * 7 % 23 + 1), [], 1.0) for n in range(30)]
    for budget, world_size in itertools.product((10, 50, 1000), (1, 3, 40)):
        shares = batches.plan(sequences, budget, world_size, batches.Packing(mode)).microbatches
        assert len(shares) == world_size and len(set(map(len, shares))) == 1
        assert sorted(row for share in shares for part in share for row in part) == list(range(len(sequences)))


def test_the_overlong_penalty_grows_over_the_buffer(tiny):
    groups = make_groups(tiny, [[(6, 1), (8, 1), (10, 1), (2, 0)]])
    found = batches._sequences(groups, recipe(tiny, max_response_tokens=10, overlong_buffer=4))
    assert [s.adv for s in found] == pytest.approx(group_advantages(torch.tensor([[1, 0.5, 0, 0]]))[0].tolist())


def foreseen_and_made_by_the_first_update(settings, groups):
    policy, batch = start(settings, groups)
    foreseen = policy.unallocated_bytes()
    policy.update(batch)
    moments = [value for state in policy.engine.basic_optimizer.state.values() for value in state.values()]
    return foreseen, sum(value.nbytes for value in moments if getattr(value, "ndim", 0)), policy.unallocated_bytes()


@pytest.mark.parametrize("keys", [{"zero_stage": 0}, {"zero_stage": 2, "bf16": True, "lora_rank": 4}], ids=str)
def test_the_size_of_adams_state_is_known_before_it_is_made(tiny, keys):
    [(foreseen, made, left)] = forked.call(
        foreseen_and_made_by_the_first_update, recipe(tiny, **keys), make_groups(tiny, EVEN)
    )
    assert foreseen == pytest.approx(made, rel=0.01) and left == 0


def test_a_rows_rotary_frequencies_do_not_depend_on_its_micro_batch():
    model = tiny_model("LongRoPE").to(ranks.device())
    sequences = [batches.Sequence([11, 12, 13], [40 + length] * length, [0.0] * length, 1.0) for length in (3, 9)]
    part = batches._collate(sequences, has_supports=False)
    logp = trunk.logprobs(scorer_for(model, part, None, Recipe.model_construct()), trunk.HeadOptions()).logp.cpu()
    torch.testing.assert_close(logp[0, 3:6], own_logprobs(model, [11, 12, 13, 43, 43, 43])[0][2:])

    rotary = trunk.prepare(model, ranks.device()).rotary
    packings = batches.Packing(Mode.FLAT), batches.Packing(Mode.FLAT, rotary.group_of)
    shared, apart = (batches.plan(sequences, 13, 1, packing).microbatches for packing in packings)
    assert len(shared[0]) == 1 and len(apart[0]) == 2
