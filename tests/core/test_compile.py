"""The ops under torch.compile and activation checkpointing."""

import pytest
import torch
from support.batches import make_batch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tepo_kernels import (
    linear_divergence_loss,
    linear_logprobs_at,
    linear_tepo_loss,
    linear_token_logprobs,
    logprobs_at,
    tepo_loss,
    token_divergence,
    token_logprobs,
)
from tepo_kernels._op import primitives


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def packed(logits, old_logp, adv, mask, labels):
    offsets = torch.arange(len(mask) + 1) * mask.shape[1]
    flat = [tensor.flatten(0, 1) for tensor in (logits, old_logp, mask, labels)]
    return tepo_loss(*flat[:2], adv, *flat[2:], cu_seqlens=offsets, num_tokens=2 * mask.sum())


def with_stats(*batch):
    loss, stats = tepo_loss(*batch, return_stats=True, temperature=0.9, softcap=20.0, eps_high=0.3, num_tokens=77)
    return loss * (1 + sum(value.sum() for value in stats))


def spare_position(logits, old_logp, adv, mask, labels):
    return tepo_loss(logits * 1, old_logp[:, :-1], adv, mask[:, :-1].long(), labels[:, :-1], inplace=True)


def from_log_probs(logits, old_logp, adv, mask, labels):
    logp, entropy = token_logprobs(logits, labels, mask, return_entropy=True)
    return tepo_loss(logp, old_logp, adv, mask) + entropy.mean()


def four_arguments(logits, old_logp, adv, mask, labels):
    return tepo_loss(logits, None, adv, labels.masked_fill(~mask, -100))


def one_pass(logits, old_logp, adv, mask, labels):
    return tepo_loss(logits * 1, None, adv, mask, labels, one_pass=True, inplace=True, temperature=0.8)


def at_chosen_ids(logits, old_logp, adv, mask, labels):
    ids = torch.stack([labels, labels // 2, labels % 3 - 1], -1)
    logp, entropy = logprobs_at(logits, ids, mask, temperature=0.9, return_entropy=True)
    return logp.square().sum() + entropy.mean()


def divergence(logits, old_logp, adv, mask, labels):
    options = {"kind": "jsd", "beta": 0.3, "softcap": 9.0, "vocab_size": 30, "return_entropy": True}
    values, entropy = token_divergence(logits, logits.flip(2), mask[:, :-1], **options)
    return values.square().sum() + entropy.mean() + token_divergence(logits[0], logits[1]).sum()


def fused_divergence(logits, old_logp, adv, mask, labels):
    return linear_divergence_loss(logits.sin(), logits[0, 0].diag(), logits.cos(), logits[0, 1].diag(), mask)


def fused_chosen_ids(logits, old_logp, adv, mask, labels):
    ids = torch.stack([labels, labels // 2], -1)
    return linear_logprobs_at(logits.sin(), logits[0, 0].diag(), ids, mask).square().sum()


def fused_loss(logits, *rest):
    return linear_tepo_loss(logits.sin(), logits[0, 0].diag(), *rest)


def fused_log_probs(logits, old_logp, adv, mask, labels):
    return linear_token_logprobs(logits.sin(), logits[0, 0].diag(), labels, mask).square().sum()


FUSED = [fused_loss, fused_log_probs, fused_chosen_ids, fused_divergence]


def result(call, batch):
    logits = batch.logits.detach().requires_grad_()
    loss = call(logits, *batch[1:])
    return loss, torch.autograd.grad(loss, logits)[0]


def ragged(batch, length):
    return make_batch(batch, length, 33, mask=torch.rand(batch, length) < 0.8)


@pytest.mark.parametrize(
    ("call", "compiler"),
    [(tepo_loss, "inductor"), (from_log_probs, "inductor"), (at_chosen_ids, "inductor"), (divergence, "inductor")]
    + [(call, "aot_eager") for call in (packed, with_stats, spare_position, four_arguments, one_pass)],
)
def test_one_whole_graph_serves_every_length(call, compiler):
    compiled = torch.compile(call, fullgraph=True, dynamic=True, backend=compiler)
    for turn, shape in enumerate([(3, 5), (4, 9), (6, 7)]):
        batch = ragged(*shape)
        with torch.compiler.set_stance("fail_on_recompile" if turn else "default"):
            assert_close(result(compiled, batch), result(call, batch))


def test_a_compiled_call_still_refuses_a_wild_label():
    batch = ragged(2, 3)._replace(labels=torch.full((2, 3), 33))
    with pytest.raises(ValueError, match="labels holds 33"):
        torch.compile(tepo_loss, fullgraph=True, backend="aot_eager")(*batch)


@pytest.mark.parametrize("call", FUSED)
def test_the_fused_head_works_inside_a_compiled_function(call):
    compiled = torch.compile(call, backend="aot_eager")
    for batch in (ragged(3, 5), ragged(4, 9)):
        assert_close(result(compiled, batch), result(call, batch))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize(
    "call",
    [tepo_loss, spare_position, one_pass, from_log_probs, at_chosen_ids, divergence, *FUSED],
)
def test_activation_checkpointing(call, reentrant):
    logits, *rest = batch = ragged(3, 5)
    loss = checkpoint(call, logits.requires_grad_(), *rest, use_reentrant=reentrant)
    loss.backward()
    assert_close((loss, logits.grad), result(call, batch))


def test_the_custom_ops_pass_opcheck():
    logits, old_logp, adv, mask, labels = ragged(2, 3)
    stats, offsets = primitives.row_stats(logits, labels, 1.0, 0.0, True, None), torch.tensor([0, 3, 6])
    flat = old_logp.flatten()
    ids = torch.stack([labels, labels.flip(1)], -1)
    picked, anchors = torch.ops.tepo.pick(logits, ids, labels, 0, None)
    pairs = (logits, logits.flip(2), mask, 30, [2.0, 0.3, 0.7, 9.0, 0.0, 1.0])
    pair_stats = torch.ops.tepo.pair_stats(*pairs, True, None)
    samples = {
        "pair_stats": (*pairs, True, None),
        "pair_gradient": (*pairs, pair_stats, old_logp, old_logp, None),
        "row_stats": (logits, labels, 0.7, 9.0, True, None),
        "sequence_terms": (flat, flat + 0.1, adv, mask.flatten(), offsets, False, 0.8, 1.2, None),
        "row_gradient": (logits, labels, 1.0, 0.0, stats, old_logp, old_logp, None),
        "checked_ids": (ids, 33),
        "pick": (logits, ids, labels, 0, None),
        "chosen_gradient": (logits, anchors, 1.0, 0.0, ids, picked, 0, stats, -picked.abs(), picked, old_logp, None),
        "boolean_mask": (mask.float(),),
        "masked_labels": (labels, mask, 33, False),
        "checked_offsets": (offsets, 6),
        "checked_divisor": (torch.tensor(9), torch.tensor(6.0)),
    }
    assert set(samples) == {name[6:] for name in torch._C._dispatch_get_all_op_names() if name.startswith("tepo::")}
    for name, arguments in samples.items():
        torch.library.opcheck(getattr(torch.ops.tepo, name).default, arguments)
