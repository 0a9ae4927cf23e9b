"""These functions shard a tiny model over two ranks, and gather its gradient again."""

import functools
from importlib.util import find_spec

import pytest
import torch
from torch.distributed import fsdp
from torch.distributed.device_mesh import init_device_mesh

needs_deepspeed = pytest.mark.skipif(not find_spec("deepspeed"), reason="needs DeepSpeed")


def is_layer(module):
    return type(module).__name__.endswith(("DecoderLayer", "EncoderLayer", "VisionBlock"))


def fsdp1(dtype=None, head_apart=False, **options):
    def wrap(model):
        head = model.get_output_embeddings() if head_apart and not model.config.tie_word_embeddings else None
        policy = fsdp.wrap.CustomPolicy(lambda module: is_layer(module) or module is head)
        precision = fsdp.MixedPrecision(dtype, torch.float32)
        where = {"device_id": torch.device("cpu"), "auto_wrap_policy": policy, "mixed_precision": precision}
        return fsdp.FullyShardedDataParallel(model, **where, **options)

    return wrap


def fsdp2(head_apart=False, **precision):
    def wrap(model):
        head = [model.get_output_embeddings()] if head_apart and not model.config.tie_word_embeddings else []
        for module in (*filter(is_layer, model.modules()), *head, model):
            fsdp.fully_shard(
                module, mesh=init_device_mesh("cpu", (2,)), mp_policy=fsdp.MixedPrecisionPolicy(**precision)
            )
        return model

    return wrap


def zero(stage, bf16=False):
    def wrap(model):
        import deepspeed

        deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
        settings = {
            "stage": stage,
            "overlap_comm": False,
            "reduce_bucket_size": 10**5,
            "stage3_param_persistence_threshold": 0,
        }
        config = {"train_micro_batch_size_per_gpu": 1, "zero_optimization": settings, "bf16": {"enabled": bf16}}
        return deepspeed.initialize(model=model, optimizer=torch.optim.AdamW(model.parameters()), config=config)[0]

    return wrap


zero3 = functools.partial(zero, 3)


def whole_gradient(model):
    trained = [p for p in model.parameters() if p.requires_grad]
    if isinstance(model, fsdp.FullyShardedDataParallel):  # which gathers its flat weights, and not their gradients
        for p in trained:
            p.data.copy_(p.data if p.grad is None else p.grad)
        with model.summon_full_params(model):
            return torch.cat([p.detach().flatten() for p in model.parameters() if p.requires_grad])
    grads = [p.grad for p in trained]
    if hasattr(model, "backward"):  # a DeepSpeed engine
        from deepspeed.utils import safe_get_full_grad

        grads = map(safe_get_full_grad, trained)
    return torch.cat([(g.full_tensor() if hasattr(g, "placements") else g).flatten().float() for g in grads])
