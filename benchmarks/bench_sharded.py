"""Times the loss over a vocabulary that is split among ranks, beside torch's `loss_parallel` and gathering the logits.

torchrun --nproc-per-node 2 benchmarks/bench_sharded.py
"""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import harness
import torch
import torch.distributed as dist
import torch.nn.functional as F
from harness import Contender, Outcome, Setup
from harness.plot import save_bars
from harness.workloads import loss_inputs
from torch import Tensor
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard
from torch.distributed.tensor.parallel import loss_parallel

from tepo_kernels import reference, tepo_loss, token_logprobs

BATCH = 8
VOCAB = 152_064


def contenders(length: int, setup: Setup) -> list[Contender]:
    torch.manual_seed(0)
    mesh = init_device_mesh(setup.device.type, (dist.get_world_size(),))
    whole = torch.randn(BATCH, length, VOCAB, dtype=setup.dtype, device=setup.device).mul_(2)
    labels = torch.randint(VOCAB, (BATCH, length), device=setup.device)
    inputs = loss_inputs(token_logprobs(whole, labels), labels)
    own_columns = whole.chunk(mesh.size(), 2)[dist.get_rank()]
    shard = own_columns.contiguous()

    def split(leaf: Tensor, inplace: bool = False) -> Tensor:
        return tepo_loss(leaf, *inputs, vocab_group=dist.group.WORLD, inplace=inplace)

    def with_loss_parallel(leaf: Tensor) -> Tensor:
        logits = DTensor.from_local(leaf.flatten(0, 1).float(), mesh, [Shard(1)])
        logp = -F.cross_entropy(logits, labels.flatten(), reduction="none").to_local()
        return reference.tepo_loss(logp.view_as(labels), inputs.old_logp, inputs.adv, inputs.mask)

    def gathered(leaf: Tensor) -> Tensor:
        return tepo_loss(DTensor.from_local(leaf, mesh, [Shard(2)]).full_tensor(), *inputs, inplace=True)

    def unsplit() -> None:
        leaf = whole.detach().requires_grad_()
        torch.autograd.grad(tepo_loss(leaf, *inputs), leaf)

    def reset() -> None:
        shard.copy_(own_columns)
        dist.barrier()

    def contender(name: str, loss_of: Callable[[Tensor], Tensor], context: Any = contextlib.nullcontext) -> Contender:
        def run() -> Outcome:
            leaf = shard.detach().requires_grad_()
            with context():
                loss = loss_of(leaf)
                return Outcome(torch.autograd.grad(loss, leaf)[0], loss)

        return Contender(name, run, reset)

    return [
        contender("tepo_loss, split", split),
        contender("tepo_loss, split, in place", functools.partial(split, inplace=True)),
        Contender("tepo_loss, unsplit on each rank", unsplit, dist.barrier),
        contender("gather, then tepo_loss in place", gathered),
        contender("loss_parallel", with_loss_parallel, loss_parallel),
    ]


def main() -> None:
    args, setup = harness.arguments(harness.parser(__doc__, repeats=5, cpu_dtype="bf16"))
    if not setup.on_a_cpu:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("gloo" if setup.on_a_cpu else "nccl")

    usual_length = 128 if setup.on_a_cpu else 1024
    length = 16 if setup.quick else usual_length
    title = f"{BATCH} x {length:,} x {VOCAB:,}, {setup.dtype_name}, on {dist.get_world_size()} ranks"
    case = harness.race(title, contenders(length, setup), setup)

    is_first = dist.get_rank() == 0
    dist.destroy_process_group()
    if is_first:
        save_bars(harness.run([case], args.output, setup))


if __name__ == "__main__":
    main()
