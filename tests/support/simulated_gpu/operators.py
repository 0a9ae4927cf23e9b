"""Each operator of the simulated device runs the CPU's kernel on the same memory, under CUDA's rules."""

import functools

import torch
from torch import Tensor

from . import waits

aten = torch.ops.aten
default_generator = torch.Generator().manual_seed(0)

# On CUDA, the host needs a value of the device to finish these.
_WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount"),
    *("repeat_interleave", "_unique2", "unique_consecutive", "unique_dim"),
}

# These take indices that are on the host, and upload them. A mask among the indices is turned into a list first.
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}

# torch would compute these from other operators. CUDA has kernels of its own for them, which never wait.
_FUSED = {"aten::native_layer_norm", "aten::native_group_norm", "aten::embedding_dense_backward"}

_libraries = []  # A library that is freed takes its kernels with it.


class DeviceAssert(BaseException):
    """After such an assertion, CUDA fails every later call of the process. So no `except Exception` may hide it."""


def on_the_host(tensor):
    """Returns a CPU tensor on the same memory."""
    return tensor if tensor.is_cpu else torch.ops.simulated_gpu.on_the_other_side(tensor)


def _copy(source, target, non_blocking=False):
    is_an_upload_in_the_background = source.is_cpu and non_blocking and source.is_pinned()
    if source.device != target.device and source.numel() and not is_an_upload_in_the_background:
        waits.note("an upload" if source.is_cpu else "a read")
    on_the_host(target).copy_(on_the_host(source))
    return target


def _addmm_into_a_wider_type(total, a, b, out_dtype, *, beta=1, alpha=1, out):
    return torch.addmm(total.to(out_dtype), a.to(out_dtype), b.to(out_dtype), beta=beta, alpha=alpha, out=out)


def _histogram_of_any_type(values, *args):
    return torch.histc(values.float(), *args).to(values.dtype)


def _assert(condition, message=""):
    if not condition:
        raise DeviceAssert(message)


_UNLIKE_THE_CPUS = {
    aten.addmm.dtype_out: _addmm_into_a_wider_type,
    aten.histc.default: _histogram_of_any_type,
    aten._assert_async.msg: _assert,
}


class _Call:
    """Moves the arguments of one call to the host, and its results back to the device."""

    def __init__(self, op):
        self.op = op
        self.name = op._schema.name.removeprefix("aten::")
        self.originals = {}  # for the id of each alias on the host: that alias, and the tensor on the device

    def to_the_host(self, value):
        if type(value) in (list, tuple):
            return type(value)(map(self.to_the_host, value))
        if isinstance(value, torch.device):
            return torch.device("cpu")
        if not isinstance(value, Tensor):
            return value
        if value.is_cpu:
            if value.dim():
                raise RuntimeError(f"Expected all tensors to be on the same device, but {self.op} got sim:0 and cpu.")
            return value

        # An empty tensor may be an `out` that the kernel resizes.
        alias = on_the_host(value) if value.numel() else torch.empty(value.shape, dtype=value.dtype, device="cpu")
        self.originals[id(alias)] = alias, value
        return alias

    def to_the_device(self, value):
        if isinstance(value, list | tuple):
            return [self.to_the_device(each) for each in value]
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self.originals:
            return torch.ops.simulated_gpu.on_the_other_side(value)
        _, original = self.originals[id(value)]
        if original.shape != value.shape:
            original.set_(torch.ops.simulated_gpu.on_the_other_side(value))
        return original

    def with_indices_on_the_device(self, indexed, indices, *rest):
        if indexed.is_cpu:
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        if any(index is not None and index.dtype == torch.bool and not index.is_cpu for index in indices):
            waits.note("indexing by a mask")
        return indexed, [None if index is None else index.to(indexed.device) for index in indices], *rest

    def run(self, args, kwargs):
        if self.name in _INDEXING:
            args = self.with_indices_on_the_device(*args)
        if self.name in _WAITING and kwargs.get("output_size") is None:
            waits.note(self.name)

        args = self.to_the_host(args)
        kwargs = {name: self.to_the_host(value) for name, value in kwargs.items()}
        result = self.to_the_device(_kernel_on_the_host(self.op)(*args, **kwargs))
        return tuple(result) if len(self.op._schema.returns) > 1 else result


def _drawing_on_the_host(op, *args, generator=None, **kwargs):
    if generator is None:
        return op(*args, generator=default_generator, **kwargs)
    if generator.device.type == "cpu":
        raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")
    on_the_cpu = torch.Generator().set_state(generator.get_state())
    result = op(*args, generator=on_the_cpu, **kwargs)
    generator.set_state(on_the_cpu.get_state())
    return result


@functools.cache
def _kernel_on_the_host(op):
    if op in _UNLIKE_THE_CPUS:
        return _UNLIKE_THE_CPUS[op]
    if any(argument.name == "generator" for argument in op._schema.arguments):
        return functools.partial(_drawing_on_the_host, op)
    is_a_tensor = [str(argument.type) == "Tensor" for argument in op._schema.arguments]

    def kernel(*args, **kwargs):
        # A number that was wrapped in a tensor reaches Python as a number again, and needs another overload.
        has_numbers = any(
            wanted and not isinstance(arg, Tensor) for arg, wanted in zip(args, is_a_tensor, strict=False)
        )
        return (op.overloadpacket if has_numbers else op)(*args, **kwargs)

    return kernel


def _run(op, *args, **kwargs):
    return _Call(op).run(args, kwargs)


def _convolution_backward(grad, inputs, weight, *options):
    return _run(aten.convolution_backward.default, grad, inputs, weight, [len(weight)], *options)


def _operators_that_torch_would_split():
    """Yields those that would otherwise become an allocation and a call with `out`, and the fused ones."""
    has_a_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for name in torch._C._dispatch_get_all_op_names():
        is_structured = has_a_kernel(name, "CPU") and has_a_kernel(name, "CompositeExplicitAutogradNonFunctional")
        if name.startswith("aten::") and (is_structured or name in _FUSED):
            packet, _, overload = name.removeprefix("aten::").partition(".")
            yield getattr(getattr(aten, packet), overload or "default")


def register():
    every_namespace = torch.library.Library("_", "IMPL")
    every_namespace.fallback(_run, "PrivateUse1")

    library = torch.library.Library("aten", "IMPL", "PrivateUse1")
    library.impl("_copy_from", _copy)
    library.impl("_has_compatible_shallow_copy_type", lambda one, other: True)
    library.impl("convolution_overrideable", functools.partial(_run, aten.convolution.default))
    library.impl("convolution_backward_overrideable", _convolution_backward)
    for op in _operators_that_torch_would_split():
        library.impl(op, functools.partial(_run, op))
    _libraries.extend([every_namespace, library])
