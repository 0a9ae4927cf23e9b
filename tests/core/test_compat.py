"""Each private name that we rely on still does what we need. The test that fails names the one that has moved."""

import inspect
import re
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from support import forked
from support.models import tiny_model
from support.sharding import fsdp1, fsdp2, needs_deepspeed, zero3
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from tepo_kernels._compat import (
    accelerate_internals,
    deepspeed_internals,
    torch_internals,
    transformers_internals,
    triton_internals,
)


def test_every_function_is_tested_here():
    tested = Path(__file__).read_text()
    for module in (
        accelerate_internals,
        deepspeed_internals,
        torch_internals,
        transformers_internals,
        triton_internals,
    ):
        prefix = module.__name__.rpartition(".")[2]
        public = re.findall(r"^def ([a-z]\w*)", inspect.getsource(module), re.MULTILINE)
        assert [name for name in public if f"{prefix}.{name}(" not in tested] == []


def test_top_saved_tensors_default_hooks():
    assert torch_internals.saved_tensor_hooks() is None
    with torch.autograd.graph.saved_tensors_hooks(abs, repr):
        assert torch_internals.saved_tensor_hooks() == (abs, repr)


def test_checkpoint_frame_and_checkpoint_function():
    events = []

    def noted(recompute):
        return lambda *args: events.append("recomputed") or recompute(*args)

    def reentrant(function, preserve_rng_state, *args):
        events.append(preserve_rng_state)
        return torch_internals.checkpoint_like_a_reentrant_one(function, preserve_rng_state, *args)

    leaf = torch.zeros((), requires_grad=True)
    with mock.patch.dict(
        torch_internals.CHECKPOINT_NAMESPACE, torch_internals.checkpoint_replacements(noted, reentrant)
    ):
        result = checkpoint(torch.sin, leaf, use_reentrant=True, preserve_rng_state=False)
    assert torch.autograd.grad(result, leaf) == (1,) and events == [False, "recomputed"]


def test_is_fwd_grad_enabled():
    class Asks(torch.autograd.Function):
        @staticmethod
        def forward(ctx):
            return torch.tensor(torch_internals.is_inside_an_autograd_function())

    with torch.no_grad():
        assert Asks.apply() and not torch_internals.is_inside_an_autograd_function()


def test_a_tensors_version():
    tensor = torch.ones(2)
    before = torch_internals.version_of(tensor)
    tensor[:1].zero_()
    assert torch_internals.version_of(tensor) > before


def test_hf_hook_and_old_forward():
    hooks = pytest.importorskip("accelerate.hooks")
    linear = nn.Linear(1, 1)
    assert accelerate_internals.name_of_the_own_forward(linear) == "forward"
    hooks.add_hook_to_module(linear, hooks.AlignDevicesHook("cpu"))
    vars(linear)[accelerate_internals.name_of_the_own_forward(linear)] = torch.neg
    assert linear(torch.ones(1)) == -1 and linear.forward is not torch.neg
    hooks.add_hook_to_module(linear, hooks.ModelHook(), append=True)
    assert accelerate_internals.name_of_the_own_forward(linear) == "forward"


def test_current_graph_task_id():
    ids = []
    for _ in range(2):
        leaf = torch.ones((), requires_grad=True)
        leaf.register_hook(lambda _: ids.append(torch_internals.running_backward_id()))
        leaf.backward()
    assert torch_internals.running_backward_id() == -1 and 0 <= ids[0] < ids[1]


def test_flash_attention_forward_and_backward():
    """The meta device checks the arguments against the operators' own schemas."""
    states = torch.empty(10, 4, 16, dtype=torch.bfloat16, device="meta")
    offsets = torch.empty(3, dtype=torch.int32, device="meta")
    sequences = torch_internals.FlashSequences(offsets, offsets, 6, 6, keys_before=3, keys_after=0)
    output, lse = torch_internals.flash_forward(states, states, states, sequences, 0.5)
    grads = torch_internals.flash_backward(output, states, states, states, output, lse, sequences, 0.5)
    assert [tensor.shape for tensor in (output, *grads)] == [states.shape] * 4


def test_assert_async():
    torch_internals.assert_on_device(torch.tensor(True), "not raised")
    with pytest.raises(RuntimeError, match="the message"):
        torch_internals.assert_on_device(torch.tensor(False), "the message")


def test_pytree_tree_map():
    assert torch_internals.map_tensors(max, (1, {"a": 4}), (2, {"a": 3})) == (2, {"a": 4})


def test_disable_current_modes():
    with FlopCounterMode(display=False) as counter:
        torch.ones(2, 2) @ torch.ones(2, 2)
        with torch_internals.without_dispatch_modes():
            torch.ones(9, 9) @ torch.ones(9, 9)
    assert counter.get_total_flops() == 16


def test_is_avx512_bf16_supported():
    cpuinfo = Path("/proc/cpuinfo")
    if not cpuinfo.exists():
        pytest.skip("Only Linux lists the processor's instructions.")
    assert torch_internals.cpu_has_bf16_instructions() == bool(re.search("avx512_bf16|amx_tile", cpuinfo.read_text()))


def test_the_file_of_torch_c():
    assert Path(torch_internals.native_library_path()).suffix in (".so", ".pyd")


def test_a_modules_parameters_buffers_and_children():
    norm = nn.BatchNorm1d(2)
    assert list(torch_internals.own_parameters(norm)) == ["weight", "bias"]
    assert torch_internals.own_buffers(norm)["running_mean"] is norm.running_mean
    assert torch_internals.children_by_name(nn.Sequential(norm)) == {"0": norm}


def test_callable_modules_and_those_with_hooks():
    linear = nn.Linear(1, 1)
    scripted = torch.jit.script(nn.Sequential(nn.ReLU()))
    model = nn.Sequential(nn.ModuleDict({"a": nn.ModuleList([linear])}), nn.ParameterDict(), scripted)
    model.add_module("absent", None)
    linear.owner = model
    modules = torch_internals.callable_modules(model)
    assert len(modules) == 4 and set(modules) == {model, linear, *scripted.modules()}

    model.register_forward_pre_hook(min)
    linear.register_forward_hook(max)
    assert torch_internals.with_forward_hooks(modules) == [model, linear]


def test_forward_hooks_and_global_forward_hooks():
    module = nn.Identity()
    module.register_forward_pre_hook(min)
    module.register_forward_hook(max)
    assert torch_internals.forward_hooks(module) == [min, max]
    with nn.modules.module.register_module_forward_pre_hook(min), nn.modules.module.register_module_forward_hook(max):
        assert {min, max} <= set(torch_internals.global_forward_hooks())


def test_dynamo_exc_unsupported():
    with pytest.raises(Exception) as caught:
        torch.compile(lambda x: torch.compiler.disable(torch.sin)(x), fullgraph=True, backend="eager")(torch.ones(1))
    assert torch_internals.is_graph_break(caught.value) and not torch_internals.is_graph_break(RuntimeError())


def test_dynamo_skip_code():
    def inner(x):
        return x.sin()

    def skipped(x):
        return inner(x).cos()

    compiled_targets = []

    def backend(graph, _):
        compiled_targets.extend(node.target for node in graph.graph.nodes if node.op == "call_method")
        return graph

    torch_internals.never_start_a_graph_at(skipped.__code__)
    torch.compile(skipped, backend=backend)(torch.ones(1))
    assert compiled_targets == ["sin"]


def test_attn_implementation():
    config = tiny_model().config
    assert vars(config)[transformers_internals.ATTENTION_IMPLEMENTATION] == "sdpa"
    vars(config)[transformers_internals.ATTENTION_IMPLEMENTATION] = "eager"
    assert config._attn_implementation == "eager"


def test_gradient_checkpointing_func():
    model = tiny_model().train()
    model.gradient_checkpointing_enable()
    calls = []

    def counted(checkpoint):
        return lambda *args, **kwargs: calls.append(1) or checkpoint(*args, **kwargs)

    transformers_internals.wrap_checkpointing(model.model.layers[0], counted)
    model(torch.ones(1, 3, dtype=torch.long))
    assert calls == [1]


def test_the_autotuners_run():
    autotuner = pytest.importorskip("triton.runtime.autotuner", reason="Triton is for Linux only.").Autotuner
    run = autotuner.run
    with triton_internals.forgetting_autotuning():
        assert autotuner.run is not run
    assert autotuner.run is run and {"cache", "cache_results"} <= set(autotuner.__init__.__code__.co_names)


def test_the_interpreters_patch_of_the_tensor_class():
    """The kernels' own tests show that a loop then runs."""
    interpreter = pytest.importorskip("triton.runtime.interpreter", reason="Triton is for Linux only.")
    triton_internals.let_the_interpreter_count_with_any_numpy()
    assert "_patch_lang_tensor" in interpreter._patch_lang.__code__.co_names


def test_the_names_of_checkpointing():
    from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

    model = tiny_model()
    layer = model.model.layers[0]
    assert torch_internals.inside_a_checkpoint_wrapper(checkpoint_wrapper(layer)) is layer
    assert torch_internals.inside_a_checkpoint_wrapper(layer) is None

    model.gradient_checkpointing_enable({"use_reentrant": True})
    assert transformers_internals.checkpoint_function(layer).keywords == {"use_reentrant": True}


def on_a_sharded_rank():
    import deepspeed

    dist.init_process_group("gloo")
    facts = {"is_fsdp1_wrapper": torch_internals.is_fsdp1_wrapper(fsdp1()(tiny_model()))}

    model = fsdp2()(tiny_model())
    weight = model.lm_head.weight
    facts["_get_fsdp_state"] = any(found is weight for found in torch_internals.fsdp2_parameters(model))
    facts["_module_state_mapping"] = torch_internals.is_fsdp2_parameter(weight)
    facts["a plain tensor"] = not torch_internals.is_fsdp2_parameter(torch.ones(1))

    facts["__compatible_ops__"] = "deepspeed_shm_comm" in deepspeed.ops.__compatible_ops__
    deepspeed_internals.skip_shared_memory_collectives()
    weight = zero3()(tiny_model()).module.lm_head.weight
    facts["ds_id"] = deepspeed_internals.is_partitioned(weight)
    facts["ds_numel"] = deepspeed_internals.full_size(weight) == 97 * 32
    facts["ds_shape"] = deepspeed_internals.full_shape(weight) == (97, 32)
    facts["ds_process_group"] = dist.get_world_size(deepspeed_internals.process_group(weight)) == 2

    model = nn.Linear(2, 2)
    optimizer = torch.optim.SGD(model.parameters())
    engine, *_ = deepspeed.initialize(model=model, optimizer=optimizer, config={"train_batch_size": 2})
    engine.backward(engine(torch.ones(2)).sum())
    deepspeed_internals.report_grad_norm(optimizer, 7.0)
    engine.step()
    facts["_global_grad_norm"] = engine.get_global_grad_norm() == 7.0
    return [name for name, holds in facts.items() if not holds]


@needs_deepspeed
def test_the_names_of_fsdp_and_deepspeed():
    assert forked.call(on_a_sharded_rank, ranks=2) == [[], []]
