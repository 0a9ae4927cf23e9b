"""A split vocabulary and split sequences, on real gloo ranks, against the whole computation in fp64."""

import itertools
import os
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from support import forked
from support.batches import assert_gradient, make_batch, rollout, true_loss_and_grad
from support.simulated_libraries import CudaOnCpu
from support.targets import AVX512, TARGETS
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tepo_kernels import (
    backends,
    linear_logprobs_at,
    linear_tepo_loss,
    linear_token_logprobs,
    logprobs_at,
    reference,
    tepo_loss,
    token_logprobs,
)
from tepo_kernels._op.sharded import vocabulary
from tepo_kernels._op.sharded.logprobs import merge
from tepo_kernels._op.support import forms

BOUNDS = [0, 40, 41, 67]  # three uneven shards, one of a single column
MASK = [[1, 1, 1, 1], [0, 1, 1, 0], [1, 0, 0, 0]]


class Collectives(TorchDispatchMode):
    """The bytes that this rank puts into each."""

    def __enter__(self):
        self.sent = []
        super().__enter__()
        return self.sent

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if "c10d" in function.namespace:
            self.sent.append(min(x.nbytes for x in torch.utils._pytree.tree_leaves(args) if torch.is_tensor(x)))
        return function(*args, **kwargs or {})


def join(function, *arguments):
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    return function(*arguments)


def on_ranks(count, function, *arguments):
    return forked.call(join, function, *arguments, ranks=count)


def my_shard():
    start, end = BOUNDS[dist.get_rank() : dist.get_rank() + 2]
    return slice(start, end), {"vocab_group": dist.group.WORLD, "vocab_start": start}


def assert_shard(target, grad, expected, columns):
    """Against the whole gradient's size: a shard's own may be all but zero."""
    whole = torch.zeros(expected.shape, dtype=grad.dtype)
    whole[..., columns] = grad
    dist.all_reduce(whole)
    assert_gradient(target, whole, expected)


def split_vocabulary(target, scratch):
    os.environ["TEPO_CPU_ISA"] = target.isa
    if target.backend == "cuda":
        simulated = CudaOnCpu(scratch)
        backends.load = lambda name: simulated
    columns, split = my_shard()
    split["backend"] = target.backend

    def check(batch, **options):
        common = {name: options[name] for name in ("temperature", "softcap") if name in options}
        expected, expected_grad = true_loss_and_grad(batch, **common)
        leaf = batch.logits[..., columns].clone().requires_grad_()
        with Collectives() as sent:
            loss = tepo_loss(leaf, *batch[1:], **split, **options)
            (grad,) = torch.autograd.grad(loss, leaf)
        assert sent == [20 * (batch.mask.numel() + 1)]
        assert_close(loss.double(), expected, rtol=1e-5, atol=1e-6)
        assert_shard(target, grad, expected_grad, columns)

    check(make_batch(3, 4, 67, mask=MASK, log_ratios=[0.1, -0.5, 0]))
    check(
        make_batch(1, 2, 67, torch.bfloat16, temperature=0.7, softcap=3.0), temperature=0.7, softcap=3.0, inplace=True
    )
    confident = make_batch(1, 2, 67, spread=0.1)._replace(old_logp=None, labels=torch.tensor([[40, 66]]))
    confident.logits[0, [0, 1], [40, 66]] += 25
    check(confident, one_pass=True)

    logits, labels = 2 * torch.randn(3, 67), torch.tensor([3, 40, 60])
    logits[0, 40:], logits[1, :40], logits[2, 40] = -torch.inf, -torch.inf, torch.finfo().min
    exact, leaf, upstream = (
        logits.double().requires_grad_(),
        logits[:, columns].requires_grad_(),
        list(torch.randn(2, 3)),
    )
    expected = reference.token_logprobs(exact, labels, labels >= 0, temperature=0.5)
    found = token_logprobs(leaf, labels, return_entropy=True, temperature=0.5, **split)
    assert_close(found, expected, check_dtype=False, rtol=2e-6, atol=2e-6)
    grads = (torch.autograd.grad(*pair, upstream)[0] for pair in ((found, leaf), (expected, exact)))
    assert_shard(target, *grads, columns)
    return [part.tolist() for part in (*found, chosen_ids_of_every_shard(target, columns, split))]


def chosen_ids_of_every_shard(target, columns, split):
    logits, mask = 2 * torch.randn(1, 4, 67), torch.tensor([[1, 1, 0, 1]])
    logits[0, 0, 40] += 25
    ids = torch.tensor([[[3, 40, 66, 3], [-1, 50, 51, -1], [0, 1, 2, 3], [-1, -1, -1, -1]]])
    upstream = [torch.randn(ids.shape), torch.randn(mask.shape)]

    exact = logits.double().requires_grad_()
    expected = (reference.logprobs_at(exact, ids, mask), reference.token_logprobs(exact, 0 * mask, mask)[1])
    leaf = logits[..., columns].requires_grad_()
    found = logprobs_at(leaf, ids, mask, return_entropy=True, **split)
    assert_close(found, expected, check_dtype=False, rtol=2e-6, atol=2e-6)
    grads = (torch.autograd.grad(*pair, upstream)[0] for pair in ((found, leaf), (expected, exact)))
    assert_shard(target, *grads, columns)
    return found[0]


def split_head_at_chosen_ids():
    columns, split = my_shard()
    hidden, weight = torch.randn(3, 4, 16), 0.5 * torch.randn(67, 16)
    ids, mask, upstream = torch.randint(-1, 67, (3, 4, 6)), torch.tensor(MASK), torch.randn(3, 4, 6)
    exact = [tensor.double().requires_grad_() for tensor in (hidden, weight)]
    expected = reference.logprobs_at(F.linear(*exact), ids, mask)
    dhidden, dweight = torch.autograd.grad(expected, exact, upstream)

    for budget in (1 << 20, 4 * 40 * 2):  # The second gives each rank another window.
        mine = [tensor.clone().requires_grad_() for tensor in (hidden, weight[columns])]
        logp = linear_logprobs_at(*mine, ids, mask, max_logits_bytes=budget, **split)
        grads = torch.autograd.grad(logp, mine, upstream)
        assert_close((logp, *grads), (expected, dhidden, dweight[columns]), check_dtype=False)
    return logp.tolist()


def test_a_split_head_gives_the_log_probs_at_ids_of_every_shard():
    first, *others = on_ranks(3, split_head_at_chosen_ids)
    assert others == [first, first]


@pytest.mark.parametrize(
    "each", [t for t in TARGETS if t.device == "cpu" and t.isa not in ("ptx", AVX512.isa)], ids=str
)
def test_uneven_shards_give_the_whole_result_with_one_collective_and_the_same_bits(each, folder_of_the_run):
    first, *others = on_ranks(3, split_vocabulary, each, folder_of_the_run)
    assert others == [first, first]


def split_head():
    columns, split = my_shard()
    head = [0.7 * torch.randn(shape) for shape in [(3, 4, 16), (67, 16), (67,)]]
    exact = [tensor.double().requires_grad_() for tensor in head]
    _, *rest = rollout(F.linear(*head), mask=MASK, log_ratios=[0.1, -0.5, 0])
    expected = reference.tepo_loss(F.linear(*exact), *rest)
    dhidden, dweight, dbias = torch.autograd.grad(expected, exact)
    for budget in (1 << 20, 4 * 40 * 2):  # which gives each rank another window
        hidden, weight, bias = mine = [
            x.clone().requires_grad_() for x in (head[0], head[1][columns], head[2][columns])
        ]
        with Collectives() as sent:
            loss, stats = linear_tepo_loss(
                hidden, weight, *rest, bias=bias, max_logits_bytes=budget, return_stats=True, **split
            )
            grads = torch.autograd.grad(loss, mine)
        assert sent == [20 * (7 + 1), 7 * 16 * 4]
        assert_close((loss, *grads), (expected, dhidden, dweight[columns], dbias[columns]), check_dtype=False)
        logp, entropy = linear_token_logprobs(hidden, weight, rest[3], rest[2], bias=bias, return_entropy=True, **split)
        truth = reference.token_logprobs(F.linear(*exact), rest[3], rest[2])
        assert_close([(logp, entropy), stats[:2]], [truth, truth], check_dtype=False)

    old_logp, adv, mask, labels = rest
    packed = (old_logp[mask], adv, labels[mask])
    options = {"cu_seqlens": torch.tensor([0, 4, 6, 7]), **split}
    assert_close(tepo_loss(F.linear(*mine)[mask], *packed, **options), expected, check_dtype=False)


def bad_shards():
    columns, split = my_shard()
    logits, *rest = make_batch(vocab=67)
    for shift in (-1, 1):
        with pytest.raises(ValueError, match="overlap or leave a gap"):
            tepo_loss(
                logits[..., columns], *rest, **{**split, "vocab_start": columns.start + shift * (dist.get_rank() == 2)}
            )
    with pytest.raises(ValueError, match=r"are \[0, 40\), \[1, 2\), \[52, 78\)"):
        linear_token_logprobs(torch.ones(2, 2, 4), torch.ones(67, 4)[columns], rest[3], vocab_group=dist.group.WORLD)
    with pytest.raises(ValueError, match=r"labels holds 67.*\[0, 67\)"):
        token_logprobs(logits[..., columns], torch.full((2, 2), 67), **split)
    with pytest.raises(ValueError, match="different labels"):
        token_logprobs(logits[..., columns], torch.full((2, 2), dist.get_rank()), **split)
    shard = vocabulary.Shard(dist.group.WORLD, 2 * columns.start, columns.stop - columns.start)
    with mock.patch.object(torch.Tensor, "is_cpu", False):  # as on a GPU
        merged = merge(shard, torch.zeros(2, 5), torch.tensor([3, -100]), 1.0)
        assert merged.whole[:, 0].isnan().tolist() == [True, False]


@pytest.mark.parametrize("function", [split_head, bad_shards])
def test_on_three_ranks(function):
    assert on_ranks(3, function) == [None] * 3


def dtensors():
    plain, hidden = torch.nn.Linear(16, 67), torch.randn(3, 4, 16, requires_grad=True)
    _, *rest = rollout(plain(hidden).detach(), mask=MASK)
    expected = reference.tepo_loss(plain(hidden), *rest)
    truth = (expected, *torch.autograd.grad(expected, (hidden, *plain.parameters())))
    mesh = init_device_mesh("cpu", (2,))
    head = parallelize_module(plain, mesh, ColwiseParallel(output_layouts=Shard(-1), use_local_output=False))
    replicated = DTensor.from_local(hidden, mesh)
    for loss in (
        tepo_loss(head(hidden), *rest, inplace=True),
        linear_tepo_loss(hidden, head.weight, *rest, bias=head.bias),
        linear_tepo_loss(replicated, head.weight, *rest, bias=head.bias),
        torch.compile(tepo_loss, backend="eager")(head(hidden), *rest),
    ):
        dhidden, *grads = torch.autograd.grad(loss, (hidden, *head.parameters()))
        assert_close((loss, dhidden, *(grad.full_tensor() for grad in grads)), truth)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        tepo_loss(head(hidden).tanh(), *rest, inplace=True).backward()
    with pytest.raises(ValueError, match="only along the vocabulary"):
        tepo_loss(head(hidden).redistribute(placements=[Shard(1)]), *rest)


def test_dtensors_from_parallelize_module_need_no_arguments():
    assert on_ranks(2, dtensors) == [None] * 2


def split_both_ways():
    mesh = init_device_mesh("cpu", (2, 2))
    (half, side), head = mesh.get_coordinate(), [torch.randn(3, 4, 16), torch.randn(66, 16)]
    for cut, per_token, on_policy, both in itertools.product((1, 4), *[(False, True)] * 3):  # at 4, a rank has no token
        adv = torch.randn(3, 4) if per_token else torch.tensor([1.0, -1.0, 2.0])
        logits, old_logp, _, mask, labels = batch = rollout(
            F.linear(*head), mask=MASK, log_ratios=[0.5, 0.1, 0], adv=adv
        )
        expected, expected_grad = true_loss_and_grad(batch._replace(old_logp=None) if on_policy else batch)
        tokens, ids = slice(cut, 4) if half else slice(cut), slice(33 * side, 33 * side + 33) if both else slice(None)
        mine = (None if on_policy else old_logp[:, tokens], adv[:, tokens] if per_token else adv)
        mine += (mask[:, tokens], labels[:, tokens])
        groups = {"sequence_group": mesh.get_group(0), "vocab_group": mesh.get_group(1) if both else None}
        leaf, hidden = logits[:, tokens, ids].requires_grad_(), head[0][:, tokens].requires_grad_()
        with Collectives() as sent:
            loss = tepo_loss(leaf, *mine, one_pass=on_policy, **groups)
            (grad,) = torch.autograd.grad(loss, leaf)
        assert sent[both:] == [3 * 6 * 8]
        fused = linear_tepo_loss(hidden, head[1][ids], *mine, **groups)
        dist.all_reduce(total := torch.stack([loss, fused]).detach(), group=mesh.get_group(0))
        found = (total, grad, *torch.autograd.grad(fused, hidden))
        truth = (expected.expand(2), expected_grad[:, tokens, ids], expected_grad[:, tokens] @ head[1].double())
        assert_close(found, truth, check_dtype=False, rtol=1e-4, atol=1e-5)


def test_split_sequences_alone_and_beside_a_split_vocabulary():
    assert on_ranks(4, split_both_ways) == [None] * 4


def unsplit():
    logits, *rest = make_batch()
    with Collectives() as sent:
        tepo_loss(logits.requires_grad_(), *rest).backward()
        linear_tepo_loss(logits, torch.eye(211), *rest).backward()
    return sent


def test_without_a_group_nothing_communicates():
    assert on_ranks(2, unsplit) == [[], []]
    with pytest.raises(ValueError, match="without vocab_group"):
        tepo_loss(*make_batch(), vocab_start=0)


def on_a_support():
    (columns, split), mask, adv = my_shard(), torch.tensor(MASK) > 0, torch.tensor([1.0, -0.5, 0.7])
    exact = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in [(3, 4, 8), (67, 8), (67,)]]
    labels, support = torch.randint(67, (3, 4)), torch.randint(-1, 67, (3, 4, 5))
    support[0, 0], labels[0, 0] = torch.arange(5), 7  # two ranks have none of these
    for forms._ALWAYS_FEW, softcap in itertools.product((32, 0), (None, 3.0)):
        options = {"support": support, "softcap": softcap}
        logp, entropy = reference.token_logprobs(F.linear(*exact), labels, mask, **options)
        expected = reference.tepo_loss(logp, None, adv, mask) + entropy.sum()
        truth = torch.autograd.grad(expected, exact)
        hidden, weight, bias = head = [
            x.detach().float().requires_grad_() for x in (exact[0], *(x[columns] for x in exact[1:]))
        ]
        loss = linear_tepo_loss(hidden, weight, None, adv, mask, labels, bias=bias, **options, **split)
        loss += linear_token_logprobs(hidden, weight, labels, mask, bias=bias, return_entropy=True, **options, **split)[
            1
        ].sum()
        close = {"check_dtype": False, "rtol": 1e-4, "atol": 1e-5}
        assert_close(
            (loss, *torch.autograd.grad(loss, head)), (expected, truth[0], *(x[columns] for x in truth[1:])), **close
        )
        found = token_logprobs(F.linear(*head), labels, mask, return_entropy=True, **options, **split)
        loss = reference.tepo_loss(found[0], None, adv, mask) + found[1].sum()
        assert_close((*found, *torch.autograd.grad(loss, weight)), (logp, entropy, truth[1][columns]), **close)
    with pytest.raises(ValueError, match="different labels or masks or supports"):
        token_logprobs(F.linear(*head), labels, support=support[..., : 2 + dist.get_rank()], **split)


def test_a_support_is_gathered_or_masked_over_uneven_shards():
    on_ranks(3, on_a_support)
