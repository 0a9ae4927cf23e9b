"""Runs on each of two ranks. The second has only a dead sequence."""

import copy
import itertools

import pytest
import torch
import torch.distributed as dist
from support.models import tiny_model
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from tepo_kernels import linear_tepo_loss, objectives, reference
from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_tepo_loss


def ddp(model):
    return DistributedDataParallel(model, find_unused_parameters=True)


def fsdp(model, *also):
    for module in (*model.model.layers, *also, model):
        fully_shard(module, mesh=init_device_mesh("cpu", (2,)))
    return model


def fsdp_with_the_head_apart(model):
    return fsdp(model) if model.config.tie_word_embeddings else fsdp(model, model.lm_head)


def fused_loss(model, ids, adv, mask, **options):
    return causal_lm_tepo_loss(model, ids, None, adv, mask, **options)


def fused_log_probs(model, ids, adv, mask, **options):
    return objectives.tepo(causal_lm_logprobs(model, ids, mask), None, adv, mask, **options)


def main():
    dist.init_process_group("gloo")
    torch.manual_seed(0)
    ids, mask, mine = torch.randint(3, 97, (2, 6)), torch.ones(2, 4), slice(dist.get_rank(), dist.get_rank() + 1)
    wrappers = (ddp, fsdp, fsdp_with_the_head_apart)
    for kind, wrap, loss_fn in itertools.product(("phi", "llama"), wrappers, (fused_loss, fused_log_probs)):
        plain = tiny_model(kind)
        model = copy.deepcopy(plain)
        wrapped = wrap(model)
        for adv in torch.tensor([[1.0, -2.0], [1.0, 0.0]]):
            reference.tepo_loss(plain(ids).logits[:, 1:-1], None, adv, mask, ids[:, 2:]).backward()
            (2 * loss_fn(wrapped, ids[mine], adv[mine], mask[mine], num_tokens=8)).backward()
        found = [p.grad if wrap is ddp else p.grad.full_tensor() for p in model.parameters()]
        torch.testing.assert_close(found, [p.grad for p in plain.parameters()])
    with pytest.raises(TypeError, match=r"weight is sharded.*inside the forward"):
        linear_tepo_loss(torch.ones(2, 4, 32), model.lm_head.weight, None, adv, mask, ids[:, 2:])
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
