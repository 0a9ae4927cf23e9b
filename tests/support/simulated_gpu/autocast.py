"""The simulated device casts as CUDA's autocast does, for the operators that a language model uses."""

import functools

import torch
from torch.utils import _pytree

aten = torch.ops.aten

_IN_16_BITS = [
    *(aten.linear, aten.matmul, aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.einsum),
    *(aten.conv1d, aten.conv2d, aten.conv3d, aten.scaled_dot_product_attention),
]
_IN_FP32 = [
    *(aten.exp.default, aten.expm1.default, aten.log.default, aten.log1p.default, aten.pow.Tensor_Scalar),
    *(aten.rsqrt.default, aten.reciprocal.default, aten.softplus.default, aten.layer_norm.default),
    *(aten.sum.default, aten.sum.dim_IntList, aten.cumsum.default, aten.logsumexp.default),
    *(aten.softmax.int, aten.log_softmax.int),
]

_KEY = "AutocastPrivateUse1"
_libraries = []  # A library that is freed takes its kernels with it.


def _cast_and_run(op, wide, *args, **kwargs):
    dtype = torch.float32 if wide else torch.get_autocast_dtype("sim")

    def cast(tensor):
        stays = tensor.is_cpu or not tensor.is_floating_point() or tensor.dtype == torch.float64
        return tensor if stays else tensor.to(dtype)

    with torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, _KEY))):
        args, kwargs = _pytree.tree_map_only(torch.Tensor, cast, (args, kwargs))
        return op(*args, **kwargs)


def register():
    every_namespace = torch.library.Library("_", "IMPL")
    every_namespace.fallback(torch.library.fallthrough_kernel, _KEY)

    library = torch.library.Library("aten", "IMPL", _KEY)
    for packet in _IN_16_BITS:
        library.impl(packet.default, functools.partial(_cast_and_run, packet.default, False))
    for op in _IN_FP32:
        library.impl(op, functools.partial(_cast_and_run, op, True))
    _libraries.extend([every_namespace, library])
