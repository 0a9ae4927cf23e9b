"""Runs on each of two ranks. In its second micro-batch, the second rank has only rows with no advantage."""

import copy
import itertools
import warnings

import pytest
import torch
import torch.distributed as dist
from support.models import tiny_model
from support.rollouts import ROWS, one_at_a_time, rollout
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from tepo_kernels import linear_tepo_loss, objectives, reference
from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_tepo_loss


def ddp(model):
    return DistributedDataParallel(model)


def fsdp(model, *also):
    for module in (*model.model.layers, *also, model):
        fully_shard(module, mesh=init_device_mesh("cpu", (2,)))
    return model


def fsdp_with_the_head_apart(model):
    return fsdp(model) if model.config.tie_word_embeddings else fsdp(model, model.lm_head)


def fused_loss(model, batch, **options):
    return causal_lm_tepo_loss(model, batch.ids, None, batch.adv, batch.mask, attention_mask=batch.attended, **options)


def fused_loss_with_stats(model, batch, **options):
    return fused_loss(model, batch, return_stats=True, **options)[0]


def fused_log_probs(model, batch, **options):
    logp = causal_lm_logprobs(model, batch.ids, batch.mask, attention_mask=batch.attended)
    return objectives.tepo(logp, None, batch.adv, batch.mask, **options)


def main():
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    warnings.filterwarnings("error", "The (head|trunk) cannot")
    live, dead = ([row for row in ROWS if bool(row[2]) == wanted] for wanted in (True, False))
    wrappers, losses = (ddp, fsdp, fsdp_with_the_head_apart), (fused_loss, fused_loss_with_stats, fused_log_probs)
    for kind, wrap, loss_fn in itertools.product(("phi", "llama"), wrappers, losses):
        plain = tiny_model(kind)
        model = copy.deepcopy(plain)
        if kind == "llama":
            model.train().gradient_checkpointing_enable({"use_reentrant": False})
        wrapped = wrap(model)
        for shares in ((ROWS[:4], ROWS[4:]), (live, dead)):
            whole = rollout(shares[0] + shares[1])
            reference.tepo_loss(one_at_a_time(plain, whole)[0], None, whole.adv, whole.mask, num_tokens=8).backward()
            (2 * loss_fn(wrapped, rollout(shares[dist.get_rank()]), num_tokens=8)).backward()
        found = [p.grad if wrap is ddp else p.grad.full_tensor() for p in model.parameters()]
        torch.testing.assert_close(found, [p.grad for p in plain.parameters()], rtol=1e-4, atol=1e-4)
    with pytest.raises(TypeError, match=r"weight is sharded.*inside the forward"):
        linear_tepo_loss(torch.ones(7, 15, 32), model.lm_head.weight, None, whole.adv, whole.mask, whole.ids)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
