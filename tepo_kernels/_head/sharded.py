"""This is the fused head over a vocabulary that is split among ranks."""

from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from .._op.sharded import vocabulary
from .._op.sharded.vocabulary import ANY, Shard
from .logprobs import LinearTokenLogprobs, logp_and_entropy, save_for_backward
from .options import Options
from .window import Window


class Operands(NamedTuple):
    """Holds the whole hidden states, and this rank's rows of the head."""

    hidden: Tensor
    weight: Tensor
    bias: Tensor | None
    shard: Shard | None  # which rows those are, unless they are all of them

    @property
    def vocab_to_check(self) -> int:
        """Labels must be below this. A rank that holds a shard does not know the size of the whole vocabulary."""
        return ANY if self.shard else len(self.weight)


def local_operands(hidden: Any, weight: Any, bias: Any, group: Any, start: int | None) -> Operands:
    """Takes plain tensors or DTensors, and returns plain tensors."""
    local_weight, shard = vocabulary.local("weight", weight, 0, group, start)
    weight_was_a_dtensor = local_weight is not weight
    if weight_was_a_dtensor and hasattr(hidden, "placements"):
        hidden = hidden.full_tensor()
    if weight_was_a_dtensor and bias is not None:
        bias, _ = vocabulary.local("bias", bias, 0, None, None)
    return Operands(hidden, local_weight, bias, shard)


class ShardedLogprobs(torch.autograd.Function):
    """Each rank slides its own window, so uneven shards need not agree on its size. One gather merges their results."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, options: Options, shard: Shard
    ) -> tuple[Tensor, Tensor | None]:
        window = Window(hidden, weight, bias, shard.local_labels(labels), options, options.window_rows(len(hidden)))
        window.forward(0, len(hidden))
        whole_stats, window.stats = shard.merge(window.stats, labels, options.temperature)
        save_for_backward(ctx, window, hidden, weight, bias)
        ctx.group = shard.group
        return logp_and_entropy(whole_stats, options)

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        dhidden, *others = LinearTokenLogprobs.backward(ctx, dlogp, dentropy)
        if dhidden is not None:
            dist.all_reduce(dhidden.detach(), group=ctx.group)  # It is still in fp32. Autograd rounds it afterwards.
        return dhidden, *others, None
