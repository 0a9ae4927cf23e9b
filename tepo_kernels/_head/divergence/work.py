"""This work compares each row of the model's logits with the target's."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ... import backends
from ..._op.autograd import column
from ..._op.divergence import rows
from ..._op.divergence.target import savable
from ..._op.primitives import stats_dtype
from ...backends.base import DIVERGENCE, NUM_PAIR_STATS, PAIR_ENTROPY, Kind, Pairs
from ..products import Operands
from ..work import RowWork
from .call import DivergenceCall


class DivergenceWork(RowWork):
    """Both products keep their padded ids, since an odd number of columns would slow them down."""

    def __init__(self, call: DivergenceCall) -> None:
        softmax = call.head.softmax
        dtype = call.head.window.logits_dtype
        hidden, weight, bias, self.target_dtype = call.target
        super().__init__(backends.select(softmax.backend, hidden.device, dtype), softmax, call.head.shard)
        self.target_hidden = savable(hidden)
        self.target_weight = savable(weight)
        self.target_bias = None if bias is None else savable(bias)
        self.kind = call.comparison.kind
        self.options = call.comparison.options(softmax)
        self.columns = call.columns
        self.vocab_size = call.vocab_size
        self.unmasked = hidden.new_ones(1, len(hidden), dtype=torch.bool)
        self.stats = hidden.new_empty((len(hidden), NUM_PAIR_STATS), dtype=stats_dtype(dtype))

    def other_heads(self) -> list[Operands]:
        return [Operands(self.target_hidden, self.target_weight, self.target_bias, self.target_dtype)]

    def _pairs(self, logits: Sequence[Tensor]) -> Pairs:
        own, target = logits
        return rows.pairs_of(own[None], target[None], self.unmasked[:, : len(own)], self.columns, self.options)

    def read(self, logits: Sequence[Tensor], tokens: slice) -> None:
        """The ranks of a split vocabulary meet at each window, so that its gradient can follow at once."""
        arguments = (self.backend, self._pairs(logits), self.softmax.with_entropy, self.stats[None, tokens])
        if self.shard is None:
            rows.read(*arguments)
        else:
            rows.read_with_all_ranks(*arguments, self.shard, self.vocab_size)

    def finish(self) -> tuple[Tensor, Tensor | None]:
        entropy = column(self.stats, PAIR_ENTROPY) if self.softmax.with_entropy else None
        return column(self.stats, DIVERGENCE), entropy

    def magnitude(self, dvalue: Tensor, dentropy: Tensor | None, tokens: slice = slice(None)) -> Tensor:
        """The slope of a reverse KL in any one logit is below 1 plus its value. That of the others is below 1."""
        if self.kind == Kind.REVERSE_KL:
            dvalue = dvalue * (1 + self.stats[tokens, DIVERGENCE].nan_to_num(0, 0))
        return super().magnitude(dvalue, dentropy)

    def write_gradient(self, logits: Sequence[Tensor], tokens: Tensor, dvalue: Tensor, dentropy: Tensor | None) -> None:
        stats = self.stats[None, tokens]
        rows.write_gradient(self.backend, self._pairs(logits), stats, dvalue, dentropy, out=logits[0][None])
