"""A divergence over a vocabulary that is split among real gloo ranks, against the whole one in fp64."""

import pytest
import torch
import torch.distributed as dist
from support.batches import relative_error
from support.divergences import KINDS, sides, truth
from support.targets import HAS_THE_CPU_KERNEL, Target
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor
from torch.testing import assert_close

from tepo_kernels import linear_divergence_loss, token_divergence

from . import test_divergence_head as head
from .test_sharded import Collectives, assert_shard, my_shard, on_ranks

MASK = torch.tensor([[1, 0, 1]])


def check(backend, logits, targets, rtol=1e-5, **options):
    """Returns the values, and how many collectives they took."""
    columns, split = my_shard()
    upstream = torch.tensor([[1.0, 2.0, -0.5]])
    true_value, true_entropy, true_grad = truth(logits, targets, MASK, upstream, entropy=1e-4, **options)

    leaf = logits[..., columns].clone().requires_grad_()
    with Collectives() as sent:
        value, entropy = token_divergence(
            leaf, targets[..., columns], MASK, return_entropy=True, backend=backend, **options, **split
        )
        (grad,) = torch.autograd.grad((value * upstream).sum() + 1e-4 * entropy.sum(), leaf)
    assert_close(value.double(), true_value, rtol=rtol, atol=0)
    assert_close(entropy.double(), true_entropy, rtol=1e-5, atol=1e-6)
    assert_shard(Target(backend), grad, true_grad, columns)
    assert len(sent) == 1 + (options["kind"] == "jsd")
    return value.tolist()


def from_logits(backend):
    values = []
    for kind in KINDS:
        logits, targets = sides(1, 3, 67)
        values += check(backend, logits, targets, kind=kind, beta=0.2, temperature=0.7, target_softcap=5.0)
        values += check(backend, logits, targets, kind=kind, vocab_size=38)  # Two ranks have only padding.
        values += check(backend, 20 + logits, 20 + logits + 1e-3 * torch.randn(1, 3, 67), rtol=3e-3, kind=kind)

        confident = logits.index_fill(2, torch.tensor(50), 28)
        values += check(backend, confident, targets, kind=kind)
        logits[..., :40] = targets[..., :40] = -torch.inf
        values += check(backend, logits, targets, kind=kind)

        columns, split = my_shard()
        assert not token_divergence(logits[..., columns], logits[..., columns], kind=kind, **split).any()
    return values


def from_hidden_states():
    columns, split = my_shard()
    tensors = head.heads()
    own = {name: each if "hidden" in name else each[columns] for name, each in tensors.items()}
    for kind, budget in zip(KINDS, (1 << 20, 2 * 40 * 4 * 2, 2 * 40 * 4 * 3), strict=True):
        expected, _, (dhidden, dweight, dbias) = head.truth(tensors, kind=kind)
        own, leaves = head.with_leaves(own)
        loss = linear_divergence_loss(**own, mask=head.MASK, kind=kind, max_logits_bytes=budget, **split)
        grads = torch.autograd.grad(3 * loss, leaves)
        assert_close((loss, *grads), (expected, dhidden, dweight[columns], dbias[columns]), check_dtype=False)


def from_dtensors():
    """The target may be split like the model, split at other ids, or whole. So may the model be whole."""
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    for vocabs, split_names in [
        ((66, 66), ("weight", "bias", "target_weight", "target_bias")),
        ((66, 72), ("weight", "bias", "target_weight", "target_bias")),
        ((72, 64), ("weight", "bias")),
        ((66, 72), ("target_weight", "target_bias")),
    ]:
        tensors = head.heads(vocabs=vocabs)
        expected, _, expected_grads = head.truth(tensors, vocab_size=63)
        split = {name: distribute_tensor(tensors[name], mesh, [Shard(0)]) for name in split_names}
        tensors, leaves = head.with_leaves(tensors | split)
        loss = linear_divergence_loss(**tensors, mask=head.MASK, vocab_size=63)
        grads = [
            each.full_tensor() if hasattr(each, "placements") else each
            for each in torch.autograd.grad(3 * loss, leaves)
        ]
        assert max(map(relative_error, (loss, *grads), (expected, *expected_grads))) < 1e-5

    logits, targets = sides(1, 3, 66)
    split_logits, split_targets = (distribute_tensor(side, mesh, [Shard(2)]) for side in (logits, targets))
    assert_close(token_divergence(split_logits, split_targets), token_divergence(logits, targets))
    with pytest.raises(ValueError, match="has 66 token ids, but the target has 60"):
        token_divergence(split_logits, targets[..., :60])


def bad_shards():
    columns, split = my_shard()
    logits = torch.zeros(2, 67)[..., columns]
    with pytest.raises(ValueError, match=r"This rank has \d+ of the model's token ids, but \d+ of the target's"):
        token_divergence(logits, torch.zeros(2, 50), **split)
    with pytest.raises(ValueError, match="holds 67, but must have at least vocab_size ids, 68"):
        token_divergence(logits, logits, vocab_size=68, **split)
    with pytest.raises(ValueError, match="different labels or masks"):
        token_divergence(logits, logits, torch.tensor([1, dist.get_rank() % 2]), **split)


def on_a_rank():
    from_hidden_states()
    from_dtensors()
    bad_shards()
    return [from_logits(backend) for backend in ("torch", "cpu")[: 1 + HAS_THE_CPU_KERNEL]]


def test_three_uneven_shards_give_the_whole_result_with_the_same_bits():
    first, *others = on_ranks(3, on_a_rank)
    assert others == [first, first]
