"""Time the loss over a vocabulary split across ranks, beside torch's `loss_parallel` and gathering the logits.

torchrun --nproc-per-node 2 benchmarks/bench_sharded.py
"""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import harness
import torch
import torch.distributed as dist
import torch.nn.functional as F
from harness import Contender
from torch import Tensor
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard
from torch.distributed.tensor.parallel import loss_parallel

from tepo_kernels import reference, tepo_loss, token_logprobs

VOCAB = 152_064


def contenders(batch: int, length: int, vocab: int, device: torch.device) -> list[Contender]:
    torch.manual_seed(0)
    mesh = init_device_mesh(device.type, (dist.get_world_size(),))
    whole = torch.randn(batch, length, vocab, dtype=torch.bfloat16, device=device).mul_(2)
    labels = torch.randint(vocab, (batch, length), device=device)
    rest = (*harness.rollout(token_logprobs(whole, labels), False, 0), labels)
    source = whole.chunk(mesh.size(), 2)[dist.get_rank()]
    shard = source.contiguous()

    def with_loss_parallel(leaf: Tensor) -> Tensor:
        logits = DTensor.from_local(leaf.flatten(0, 1).float(), mesh, [Shard(1)])
        logp = -F.cross_entropy(logits, labels.flatten(), reduction="none").to_local()
        return reference.tepo_loss(logp.view_as(labels), *rest[:3])

    def gathered(leaf: Tensor) -> Tensor:
        return tepo_loss(DTensor.from_local(leaf, mesh, [Shard(2)]).full_tensor(), *rest, inplace=True)

    def contender(name: str, loss_fn: Callable[..., Tensor], context: Any = contextlib.nullcontext) -> Contender:
        def run() -> tuple[Tensor, Tensor]:
            with context():
                loss = loss_fn(leaf := shard.detach().requires_grad_())
                return loss, torch.autograd.grad(loss, leaf)[0]

        return Contender(name, run, lambda: (shard.copy_(source), dist.barrier()))

    def unsplit() -> None:
        leaf = whole.detach().requires_grad_()
        torch.autograd.grad(tepo_loss(leaf, *rest), leaf)

    return [
        contender("tepo_loss, split", lambda leaf: tepo_loss(leaf, *rest, vocab_group=dist.group.WORLD)),
        contender(
            "tepo_loss, split, in place",
            lambda leaf: tepo_loss(leaf, *rest, vocab_group=dist.group.WORLD, inplace=True),
        ),
        Contender("tepo_loss, unsplit on each rank", unsplit, dist.barrier),
        contender("gather, then tepo_loss in place", gathered),
        contender("loss_parallel", with_loss_parallel, loss_parallel),
    ]


def main() -> None:
    args = harness.parser(__doc__, "bench_sharded").parse_args()
    if args.device.type == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if args.device.type == "cuda" else "gloo")
    length = 16 if args.quick else 1024 if args.device.type == "cuda" else 128
    title = f"8 x {length:,} x {VOCAB:,}, bf16, on {dist.get_world_size()} ranks"
    results = harness.race(title, contenders(8, length, VOCAB, args.device), args.device, args.repeats)
    if dist.get_rank() == 0:
        harness.save(args.output, args.device, [harness.show(title, results, 8 * length, results[0].name)])
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
