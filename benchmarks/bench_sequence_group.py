"""Times one long tree that the ranks split, beside the same tree whole on each rank.

torchrun --nproc-per-node 2 benchmarks/bench_sequence_group.py
"""

import os
from typing import Any

import harness
import torch
import torch.distributed as dist
from harness import Case, Contender, Outcome, Setup, models, workloads

from tepo_kernels.integrations.transformers import causal_lm_tepo_loss


def race(prefix: int, checkpointing: bool, setup: Setup) -> Case:
    model = models.narrow("llama", setup).train()
    if checkpointing:
        model.gradient_checkpointing_enable()
    rollout = workloads.groups(2, prefix // 16, prefix // 16, prefix=prefix)
    batch = rollout.padded(setup.device)

    def reset() -> None:
        model.zero_grad(set_to_none=False)
        dist.barrier()

    def contender(name: str, sequence_group: Any) -> Contender:
        def run() -> Outcome:
            options = {"attention_mask": batch.attended, "sequence_group": sequence_group}
            loss = causal_lm_tepo_loss(model, batch.ids, None, batch.adv, batch.mask, **options)
            loss.backward()
            gradient = model.model.layers[0].self_attn.q_proj.weight.grad.clone()
            if sequence_group is not None:
                dist.all_reduce(gradient)
            return Outcome(gradient, loss)

        return Contender(name, run, reset)

    title = f"A tree of {rollout.distinct_tokens:,} tokens on {dist.get_world_size()} ranks"
    contenders = [contender("whole on each rank", None), contender("with sequence_group", dist.group.WORLD)]
    return harness.race(title + ", checkpointed" * checkpointing, contenders, setup)


def main() -> None:
    args, setup = harness.arguments(harness.parser(__doc__))
    if not setup.on_a_cpu:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("gloo" if setup.on_a_cpu else "nccl")

    prefix = 64 if setup.quick else 3072
    cases = [race(prefix, checkpointing, setup) for checkpointing in (False, True)]
    is_first = dist.get_rank() == 0
    dist.destroy_process_group()
    if is_first:
        harness.run(cases, args.output, setup)


if __name__ == "__main__":
    main()
