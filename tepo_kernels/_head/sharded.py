"""The fused head over a split vocabulary."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._op.autograd import column
from .._op.sharded import vocabulary
from .._op.sharded.vocabulary import Shard
from ..backends.base import ENTROPY, LOGP
from .autograd import LinearTokenLogprobs
from .window import Options, Window


def local(
    hidden: Any, weight: Any, bias: Any, group: Any, start: int | None
) -> tuple[Tensor, Tensor, Tensor | None, Shard | None]:
    """The whole hidden states, this rank's rows of the head, and which rows those are, if they are not all."""
    part, shard = vocabulary.local("weight", weight, 0, group, start)
    if part is not weight:  # it was a DTensor, and its companions may be
        hidden = hidden.full_tensor() if hasattr(hidden, "placements") else hidden
        bias = None if bias is None else vocabulary.local("bias", bias, 0, None, None)[0]
    return hidden, part, bias, shard


class Logprobs(torch.autograd.Function):
    """Each rank slides its own window, so uneven shards need not agree on chunks, and one gather serves them all."""

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, bias: Tensor | None, labels: Tensor, options: Options, shard: Shard
    ) -> tuple[Tensor, Tensor | None]:
        window = Window(hidden, weight, bias, shard.local_labels(labels), options, len(hidden))
        window.forward(0, len(hidden))
        whole, window.stats = shard.merge(window.stats, labels, options.temperature)
        LinearTokenLogprobs.save(ctx, window, hidden, weight, bias)
        ctx.group = shard.group
        return column(whole, LOGP), column(whole, ENTROPY) if options.entropy else None

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        dhidden, *others = LinearTokenLogprobs.backward(ctx, *upstream)
        if dhidden is not None:
            dist.all_reduce(dhidden.detach(), group=ctx.group)  # in fp32: autograd rounds it afterwards
        return dhidden, *others, None
