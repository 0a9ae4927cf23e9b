"""The set-ups that people train in. Each gives the gradient, from the distinct prefixes alone, with a fused head.

Two batches go forward before one backward. On two ranks, one of the second rank's has no advantage at all.
"""

import contextlib
import copy
import functools
import traceback
import warnings
from typing import Any, NamedTuple

import peft
import pytest
import torch
import torch.distributed as dist
from support import forked
from support.batches import relative_error
from support.gpu_attention import gpu
from support.models import tiny_model
from support.rollouts import ROWS, TREE, distinct_prefixes, fused_head, loss_of, rollout, true_loss, watch_tokens
from support.sharding import fsdp1, fsdp2, is_layer, needs_deepspeed, whole_gradient, zero3
from torch.distributed.algorithms._checkpoint import checkpoint_wrapper
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import create_selective_checkpoint_contexts

from tepo_kernels import objectives, trunk
from tepo_kernels.integrations.transformers import causal_lm_logprobs

BF16, FP16 = torch.bfloat16, torch.float16
BOUNDS = {None: 5e-5, FP16: 0.01, BF16: 0.08}
MODELS = dict.fromkeys(["phi", "llama", "lfm2", "qwen3_5_text", "bamba"], trunk.Mode.FLAT) | {
    "gemma2": trunk.Mode.SHARED
}


def weights_in(dtype):
    return lambda model: model.to(dtype)


def checkpointed(**options):
    def wrap(model):
        model.train().gradient_checkpointing_enable(options)
        return model

    return wrap


def in_wrappers(wrapper=checkpoint_wrapper.checkpoint_wrapper, check=is_layer):
    return lambda model: checkpoint_wrapper.apply_activation_checkpointing(model, wrapper, check) or model


def adapted(config=peft.LoraConfig, **options):
    options = {"target_modules": "all-linear", **options}

    def adapt(model):
        model = peft.get_peft_model(model, config(task_type="CAUSAL_LM", **options))
        for parameter in model.parameters():
            parameter.data += 0.05 * torch.randn_like(parameter) * parameter.requires_grad
        return model

    return adapt


def compiled_by_layer(model):
    for layer in filter(is_layer, model.modules()):
        layer.compile(backend="aot_eager")
    return model


def ddp(model):
    """Older versions of DDP cannot take two forward passes before one backward, if a buffer is saved for it.

    They overwrite the buffers in each forward pass, and Gemma's embedding saves its scale. Plain Gemma fails so too.
    """
    if torch.__version__ < "2.13":
        return DistributedDataParallel(model, broadcast_buffers=False)
    return DistributedDataParallel(model)


class Setup(NamedTuple):
    wraps: tuple = ()
    rounds_to: Any = None
    autocast: bool = False
    adapt: Any = None  # changes what the model computes
    machine: Any = contextlib.nullcontext


_SAVE_PRODUCTS = functools.partial(create_selective_checkpoint_contexts, [torch.ops.aten.mm.default])
SELECTIVE, RECOMPUTED = checkpointed(use_reentrant=False, context_fn=_SAVE_PRODUCTS), checkpointed(use_reentrant=False)
ALONE = {
    "fp32": Setup(),
    "bf16 weights": Setup((weights_in(BF16),), BF16),
    "fp16 weights": Setup((weights_in(FP16),), FP16),
    "bf16 autocast": Setup((), BF16, autocast=True),
    "fp16 autocast": Setup((), FP16, autocast=True),
    "checkpointing": Setup((RECOMPUTED,)),
    "reentrant checkpointing": Setup((checkpointed(use_reentrant=True),)),
    "selective checkpointing": Setup((SELECTIVE,)),
    "checkpoint wrappers": Setup((in_wrappers(),)),
    "checkpointed attention": Setup((in_wrappers(check=lambda module: "Attention" in type(module).__name__),)),
    "offloaded activations": Setup((in_wrappers(checkpoint_wrapper.offload_wrapper),)),
    "a GPU, autocast, checkpointing": Setup((RECOMPUTED,), BF16, autocast=True, machine=gpu),
    "a GPU, selective checkpointing": Setup((weights_in(FP16), SELECTIVE), FP16, machine=gpu),
    "a GPU in fp32, selective checkpointing": Setup((SELECTIVE,), machine=gpu),
    "LoRA": Setup(adapt=adapted()),
    "LoRA, bf16, checkpointing": Setup((weights_in(BF16), RECOMPUTED), BF16, adapt=adapted()),
    "DoRA": Setup(adapt=adapted(use_dora=True)),
    "rsLoRA with biases": Setup(adapt=adapted(use_rslora=True, bias="all")),
    "LoRA on the embedding": Setup(adapt=adapted(target_modules=["embed_tokens", "v_proj"])),
    "LoHa": Setup(adapt=adapted(peft.LoHaConfig)),
    "IA3": Setup(adapt=adapted(peft.IA3Config, target_modules=["v_proj"], feedforward_modules=[])),
    "compiled by layer, checkpointing": Setup((RECOMPUTED, compiled_by_layer)),
}
ON_TWO_RANKS = {
    "DDP": Setup((ddp,)),
    "DDP, autocast, checkpointing": Setup((RECOMPUTED, ddp), BF16, autocast=True),
    "FSDP1": Setup((fsdp1(),)),
    "FSDP1, the head apart": Setup((fsdp1(head_apart=True),)),
    "FSDP1, bf16, checkpointing": Setup((RECOMPUTED, fsdp1(BF16)), BF16),
    "FSDP1, original parameters, LoRA": Setup((fsdp1(use_orig_params=True),), adapt=adapted()),
    "FSDP2": Setup((fsdp2(),)),
    "FSDP2, the head apart, checkpointing": Setup((RECOMPUTED, fsdp2(head_apart=True))),
    "FSDP2, bf16": Setup((fsdp2(param_dtype=BF16),), BF16),
    "FSDP2, bf16 outputs too": Setup((fsdp2(head_apart=True, param_dtype=BF16, output_dtype=BF16),), BF16),
    "FSDP2, fp16, wrappers, a GPU": Setup((in_wrappers(), fsdp2(param_dtype=FP16)), FP16, machine=gpu),
    "FSDP2, bf16, LoRA": Setup((RECOMPUTED, fsdp2(param_dtype=BF16)), BF16, adapt=adapted()),
    "ZeRO-3": Setup((zero3(),)),
    "ZeRO-3, reentrant, LoRA": Setup((checkpointed(use_reentrant=True), zero3()), adapt=adapted()),
    "ZeRO-3, bf16, checkpointing": Setup((RECOMPUTED, zero3(bf16=True)), BF16),
}

# Llama runs in all of those. The other models run in these, which cover DDP, FSDP1, FSDP2 and ZeRO-3.
FOR_EVERY_MODEL = [
    "DDP, autocast, checkpointing",
    "FSDP1, the head apart",
    "FSDP1, bf16, checkpointing",
    "FSDP2, the head apart, checkpointing",
    "FSDP2, bf16, LoRA",
    "ZeRO-3",
]


def check(setup, kind, shares, rank=0):
    torch.manual_seed(0)
    torch.compiler.reset()
    plain = (setup.adapt or (lambda model: model))(tiny_model(kind, initializer_range=0.1))
    model, (first, second) = copy.deepcopy(plain), shares[rank]
    sum(true_loss(plain, rollout(rows), num_tokens=8) for share in shares for rows in share).backward()
    tokens = watch_tokens(model)
    for wrap in setup.wraps:
        model = wrap(model)

    with warnings.catch_warnings(), setup.machine(), fused_head() as fused:
        warnings.filterwarnings("error", "The (head|trunk) cannot")
        with torch.autocast("cpu", setup.rounds_to or BF16, enabled=setup.autocast):
            batch = rollout(second)
            with torch.no_grad():
                old_logp = causal_lm_logprobs(model, batch.ids, batch.mask, attention_mask=batch.attended)
            tokens.clear()
            loss = loss_of(model, rollout(first), num_tokens=8)
            logp = causal_lm_logprobs(
                model, batch.ids, batch.mask & (batch.adv != 0)[:, None], attention_mask=batch.attended
            )
        assert loss.dtype == logp.dtype == old_logp.dtype == torch.float32
        loss = len(shares) * (loss + objectives.tepo(logp, None, batch.adv, batch.mask, num_tokens=8))
        model.backward(loss) if hasattr(model, "backward") else loss.backward()

    expected = [distinct_prefixes(rows) or 2 for rows in (first, second)]  # an empty pass takes two
    assert tokens[:2] == expected and set(tokens) == set(expected)
    assert fused.call_count == 1 and trunk.prepare(model, torch.device("cpu")).mode == MODELS[kind]
    bound = BOUNDS[setup.rounds_to]
    if kind == "qwen3_5_text" and setup.rounds_to:  # Its norm of a nearly empty state can magnify any rounding.
        rounded = copy.deepcopy(plain).to(setup.rounds_to)
        rounded.zero_grad()
        sum(true_loss(rounded, rollout(rows), num_tokens=8) for share in shares for rows in share).backward()
        bound = max(bound, 1.5 * relative_error(whole_gradient(rounded), whole_gradient(plain)))
    assert relative_error(whole_gradient(model), whole_gradient(plain)) < bound


@pytest.mark.parametrize("kind", ["llama", "lfm2", "gemma2"])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("compiled" in name)) for name in ALONE]
)
def test_in_one_process(name, kind):
    check(ALONE[name], kind, [(TREE, ROWS)])


@pytest.mark.slow
def test_a_whole_model_may_be_compiled():
    """test_compiled.py compiles the other architectures."""
    check(Setup((functools.partial(torch.compile, backend="aot_eager"),)), "llama", [(TREE, ROWS)])


def on_a_rank(kind):
    dist.init_process_group("gloo")
    faults = {}
    shares = [(TREE, ROWS), (ROWS, [row for row in ROWS if not row[2]])]
    for name in ON_TWO_RANKS if kind == "llama" else FOR_EVERY_MODEL:
        try:
            check(ON_TWO_RANKS[name], kind, shares, dist.get_rank())
        except AssertionError:
            faults[name] = traceback.format_exc()
    return faults


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "lfm2"])
@needs_deepspeed
def test_on_two_ranks(kind):
    """Phi's head is untied, and has a bias."""
    assert forked.call(on_a_rank, kind, ranks=2) == [{}, {}]
