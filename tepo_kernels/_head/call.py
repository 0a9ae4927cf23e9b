"""This module checks the arguments of the fused head, and turns them into the record that the rest of it reads."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._op import shapes
from .._op.primitives import stats_dtype
from .._op.shapes import shape
from .._op.sharded import vocabulary
from .._op.sharded.vocabulary import Shard
from .._op.softmax import Softmax, checked_softmax
from .options import WindowOptions, checked_window
from .products import Operands


class HeadCall(NamedTuple):
    operands: Operands  # the whole hidden states, and this rank's rows of the head
    shard: Shard | None  # which rows those are, unless they are all of them
    window: WindowOptions
    softmax: Softmax  # of the product itself, since the kernels never see `logit_scale`

    @property
    def vocab_to_check(self) -> int:
        return vocabulary.size_to_check(len(self.operands.weight), self.shard)


def checked_call(
    hidden: Any,
    weight: Any,
    *,
    bias: Any,
    max_logits_bytes: int,
    logit_scale: float,
    temperature: float,
    softcap: float | None,
    with_entropy: bool,
    backend: str | None,
    fp32_logits: bool,
    vocab_group: Any = None,
    vocab_start: int | None = None,
) -> HeadCall:
    """Raises an error that names the first bad argument. The tensors may be DTensors."""
    operands, shard = local_operands(hidden, weight, bias, vocab_group, vocab_start)
    logits_dtype = stats_dtype(operands.dtype) if fp32_logits else operands.dtype
    softmax = checked_softmax(temperature, softcap, with_entropy, backend)
    softmax = softmax.of_scaled_logits(shapes.number("logit_scale", logit_scale))
    return HeadCall(operands, shard, checked_window([operands.weight], logits_dtype, max_logits_bytes), softmax)


def local_operands(hidden: Any, weight: Any, bias: Any, group: Any, start: int | None) -> tuple[Operands, Shard | None]:
    """Takes plain tensors or DTensors, and returns plain tensors."""
    local_weight, shard = vocabulary.local("weight", weight, 0, group, start)
    weight_was_a_dtensor = local_weight is not weight
    if weight_was_a_dtensor and vocabulary.is_a_dtensor(hidden):
        hidden = hidden.full_tensor()
    if weight_was_a_dtensor and bias is not None:
        bias, _ = vocabulary.local("bias", bias, 0, None, None)
    return checked_operands(hidden, local_weight, bias), shard


def checked_operands(hidden: Tensor, weight: Tensor, bias: Tensor | None, prefix: str = "") -> Operands:
    """A target's arguments have a `prefix` in their names. Only its shard may be empty, beside the model's padding."""
    shapes.check_floats(f"{prefix}hidden", hidden)
    shapes.check_floats(f"{prefix}weight", weight, hidden.device)
    if weight.dim() != 2 or weight.shape[1:] != hidden.shape[-1:] or not (len(weight) or prefix):
        raise ValueError(
            f"{prefix}weight is {shape(weight)} but {prefix}hidden is {shape(hidden)}; pass it as [V,H], as in "
            "nn.Linear."
        )

    dtypes = {"hidden": hidden.dtype, "weight": weight.dtype}
    if bias is not None:
        shapes.check_floats(f"{prefix}bias", bias, hidden.device)
        if bias.shape != weight.shape[:1]:
            raise ValueError(f"{prefix}bias is {shape(bias)} but {prefix}weight is {shape(weight)}; pass it as [V].")
        dtypes["bias"] = bias.dtype

    if torch.is_autocast_enabled(hidden.device.type) and torch.float64 not in dtypes.values():
        return Operands(hidden, weight, bias, torch.get_autocast_dtype(hidden.device.type))
    if len(set(dtypes.values())) > 1:
        listed = ", ".join(f"{prefix}{name} is {dtype}" for name, dtype in dtypes.items())
        raise TypeError(f"{listed}; give them one dtype, or call this under torch.autocast.")
    return Operands(hidden, weight, bias, hidden.dtype)
