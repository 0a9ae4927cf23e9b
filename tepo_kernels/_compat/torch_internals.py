"""These functions wrap the private names of torch that we rely on."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from types import CodeType, SimpleNamespace
from typing import Any, NamedTuple

import torch
import torch.utils.checkpoint
from torch import Tensor, nn
from torch.utils import _python_dispatch, _pytree

Hook = Callable[..., Any]

_HOLDERS_OF_MODULES = {nn.ModuleDict, nn.ModuleList}
_WITHOUT_MODULES = {nn.ParameterDict, nn.ParameterList, type(None)}  # A child may be None.


# Autograd


def saved_tensor_hooks() -> tuple[Hook, Hook] | None:
    """Returns the innermost `(pack, unpack)` pair that checkpointing or offloading has set, if there is one."""
    return torch._C._autograd._top_saved_tensors_default_hooks(False)


def running_backward_id() -> int:
    """Returns a number for the backward pass that this thread is executing, or -1 outside any."""
    return torch._C._current_graph_task_id()


def is_inside_an_autograd_function() -> bool:
    """Says whether the `forward` of a `torch.autograd.Function` is running. Unlike `no_grad`, it stops both modes."""
    return not torch.is_grad_enabled() and not torch._C._is_fwd_grad_enabled()


# Checkpoints

CHECKPOINT_NAMESPACE = vars(torch.utils.checkpoint)
REENTRANT_CHECKPOINT = "CheckpointFunction"
_checkpoint = torch.utils.checkpoint.checkpoint


def checkpoint_replacements(wrap_recomputation: Callable[[Hook], Hook], reentrant_checkpoint: Hook) -> dict[str, Any]:
    """Returns entries for `CHECKPOINT_NAMESPACE`, which reach every checkpoint of torch's, however it was imported.

    A checkpoint that is not reentrant then gives the function that it will recompute to `wrap_recomputation`. In the
    place of a reentrant one, `reentrant_checkpoint(function, preserve_rng_state, *args)` is called.
    """

    class Frame(torch.utils.checkpoint._CheckpointFrame):
        def __init__(self, recompute: Hook, *args: Any, **kwargs: Any) -> None:
            super().__init__(wrap_recomputation(recompute), *args, **kwargs)

    return {"_CheckpointFrame": Frame, REENTRANT_CHECKPOINT: SimpleNamespace(apply=reentrant_checkpoint)}


def checkpoint_like_a_reentrant_one(function: Hook, preserve_rng_state: bool, *args: Any) -> Any:
    """Is not reentrant, but does not compare the shapes of what it saves either, which ZeRO-3 changes meanwhile."""
    return _checkpoint(
        function, *args, use_reentrant=False, preserve_rng_state=preserve_rng_state, determinism_check="none"
    )


# Tensors and devices


def assert_on_device(condition: Tensor, message: str) -> None:
    """Fails on the tensor's device unless `condition` is true. The host does not wait for the answer."""
    torch._assert_async(condition, message)


def map_tensors(function: Callable[..., Any], *structures: Any) -> Any:
    """Applies `function` to the matching leaves of nested tuples, lists and dicts."""
    return _pytree.tree_map(function, *structures)


def without_dispatch_modes() -> AbstractContextManager[Any]:
    """Hides the operators that run inside it from selective checkpointing and from other dispatch modes."""
    return _python_dispatch._disable_current_modes()


def version_of(tensor: Tensor) -> int:
    """Returns a number that rises whenever torch writes to the tensor. An inference tensor has none."""
    return tensor._version


def cpu_has_bf16_instructions() -> bool:
    """Says whether this x86 processor multiplies bf16 numbers in hardware."""
    return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


def native_library_path() -> str:
    """Returns the file of torch's own extension module, which links to its OpenMP runtime."""
    return str(torch._C.__file__)


# The flash kernel


class FlashSequences(NamedTuple):
    """Describes attention over sequences that lie end to end. Each one's mask is aligned to the lower right."""

    query_offsets: Tensor
    key_offsets: Tensor
    max_queries: int
    max_keys: int
    keys_before: int  # how many keys a query sees before its own, or -1 for all
    keys_after: int  # how many it sees after its own, which is 0, or -1 for all

    def positional(self) -> tuple[Any, ...]:
        dropout = 0.0
        is_causal = (self.keys_before, self.keys_after) == (-1, 0)
        return self.query_offsets, self.key_offsets, self.max_queries, self.max_keys, dropout, is_causal

    def named(self, scale: float | None) -> dict[str, Any]:
        return {"scale": scale, "window_size_left": self.keys_before, "window_size_right": self.keys_after}


def flash_forward(
    query: Tensor, key: Tensor, value: Tensor, sequences: FlashSequences, scale: float | None
) -> tuple[Tensor, Tensor]:
    """Takes [tokens,heads,size] inputs. Returns the output, and the log-sum-exp of the scores as [heads,tokens].

    The keys and the values may have fewer heads than the queries.
    """
    output, lse, *_ = torch.ops.aten._flash_attention_forward(
        query, key, value, *sequences.positional(), False, **sequences.named(scale)
    )
    return output, lse


def flash_backward(
    grad: Tensor,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    output: Tensor,
    lse: Tensor,
    sequences: FlashSequences,
    scale: float | None,
) -> tuple[Tensor, ...]:
    """Returns the gradients of the query, the key and the value. The kernel trusts `output` and `lse`."""
    random_state = torch.empty(2, dtype=torch.uint64, device=query.device)  # Only dropout would use it.
    unused = torch.empty(0, device=query.device)
    grads = torch.ops.aten._flash_attention_backward(
        grad, query, key, value, output, lse, *sequences.positional(), random_state, unused, **sequences.named(scale)
    )
    return tuple(grads)


# Modules


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """Returns the module's own parameters by name. Reading them this way does not make ZeRO-3 gather them."""
    return module._parameters


def own_buffers(module: nn.Module) -> dict[str, Any]:
    """Returns the dict in which the module keeps its own buffers."""
    return module._buffers


def children_by_name(module: nn.Module) -> dict[str, Any]:
    """Returns the dict in which the module keeps its children."""
    return module._modules


def forward_hooks(module: nn.Module) -> list[Hook]:
    """Returns the hooks that run before and after this module's `forward`."""
    return [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]


def callable_modules(model: nn.Module) -> list[nn.Module]:
    """Returns the modules of `model.modules()` without the lists and dicts, which are half of a model with LoRA.

    It is several times as fast as that method. A module that has no children comes once for each of its parents.
    """
    found = []
    parents = set()
    to_visit = [model]
    for module in to_visit:
        module_type = type(module)
        if module_type in _WITHOUT_MODULES:
            continue
        children = module.__dict__["_modules"]
        if children:
            if module in parents:
                continue
            parents.add(module)
            to_visit += children.values()
        if module_type not in _HOLDERS_OF_MODULES:
            found.append(module)
    return found


def with_forward_hooks(modules: list[nn.Module]) -> list[nn.Module]:
    """Returns those of the modules that have hooks before or after their `forward`."""
    return [each for each in modules if each.__dict__["_forward_pre_hooks"] or each.__dict__["_forward_hooks"]]


def global_forward_hooks() -> list[Hook]:
    """Returns the hooks that run before and after the `forward` of every module."""
    registry = torch.nn.modules.module
    return [*registry._global_forward_pre_hooks.values(), *registry._global_forward_hooks.values()]


def inside_a_checkpoint_wrapper(module: nn.Module) -> nn.Module | None:
    """Returns the module that this one checkpoints, if `apply_activation_checkpointing` made it."""
    wrappers = sys.modules.get("torch.distributed.algorithms._checkpoint.checkpoint_wrapper")
    if wrappers is None or not isinstance(module, wrappers.CheckpointWrapper):
        return None
    wrapped: nn.Module = module._checkpoint_wrapped_module
    return wrapped


# torch.compile


def is_graph_break(error: BaseException) -> bool:
    """Says whether `torch.compile(fullgraph=True)` raised this error because it met code that it cannot trace."""
    return isinstance(error, torch._dynamo.exc.Unsupported)


def never_start_a_graph_at(code: CodeType) -> None:
    """Makes Dynamo run this code eagerly, and compile what it calls. Dynamo still traces through it from a caller."""
    torch._dynamo.eval_frame.skip_code(code)


# FSDP


def _fsdp2_parameters_of(state: Any) -> Iterator[Any]:
    # Newer versions of torch keep a list of groups, and older ones keep one group or None.
    has_a_list = hasattr(state, "_fsdp_param_groups")
    groups = state._fsdp_param_groups if has_a_list else [state._fsdp_param_group]
    for group in groups:
        if group is not None:
            yield from (parameter.sharded_param for parameter in group.fsdp_params)


def fsdp2_parameters(module: nn.Module) -> list[Any]:
    """Returns the DTensors that `fully_shard(module)` manages, even while the module holds gathered copies."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp is None or not isinstance(module, fsdp.FSDPModule):
        return []
    return list(_fsdp2_parameters_of(module._get_fsdp_state()))


def is_fsdp2_parameter(tensor: Tensor) -> bool:
    """Says whether FSDP2 manages this DTensor, in any module of this process."""
    if "torch.distributed.fsdp" not in sys.modules:
        return False
    from torch.distributed._composable_state import _module_state_mapping

    modules = list(_module_state_mapping)
    return any(parameter is tensor for module in modules for parameter in fsdp2_parameters(module))


def is_fsdp1_wrapper(module: nn.Module) -> bool:
    """Says whether the module is a `FullyShardedDataParallel`. Nothing can be one until torch has imported it."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    return fsdp is not None and isinstance(module, fsdp.FullyShardedDataParallel)
