"""This work gives the log-prob of each token's label."""

import contextlib
from collections.abc import Iterator, Sequence

from torch import Tensor

from .. import backends
from .._op.autograd import logp_and_entropy
from .._op.one_pass import stand_ins
from .._op.primitives import stats_dtype
from .._op.sharded.logprobs import merge
from .._op.support.forms import Restriction
from ..backends.base import LOGP, NUM_STATS, Rows
from .call import HeadCall
from .work import RowWork


class LabelWork(RowWork):
    """A `restriction` is a support that is too large to gather. It applies the softcap itself."""

    def __init__(self, call: HeadCall, labels: Tensor, restriction: Restriction | None = None) -> None:
        dtype = call.window.logits_dtype
        softmax = call.softmax if restriction is None else call.softmax._replace(softcap=0.0)
        super().__init__(backends.select(softmax.backend, labels.device, dtype), softmax, call.shard)
        self.restriction = restriction
        self.labels = labels
        self.columns = call.shard.local_labels(labels) if call.shard else labels
        self.stats = labels.new_empty((len(labels), NUM_STATS), dtype=stats_dtype(dtype))

    def _rows(self, logits: Sequence[Tensor], tokens: slice | Tensor) -> Rows:
        return Rows(logits[0][None], self.columns[tokens][None], self.softmax.temperature, self.softmax.softcap)

    def prepare(self, logits: Sequence[Tensor], tokens: slice | Tensor) -> None:
        if self.restriction:
            self.restriction.apply(logits[0], tokens)

    def read(self, logits: Sequence[Tensor], tokens: slice) -> None:
        self.backend.row_stats(self._rows(logits, tokens), self.softmax.with_entropy, self.stats[None, tokens])

    def finish(self) -> tuple[Tensor, Tensor | None]:
        """The ranks of a split vocabulary meet only here, so they need not agree on the size of their windows."""
        whole_stats = self.stats
        if self.shard:
            whole_stats, self.stats = merge(self.shard, self.stats, self.labels, self.softmax.temperature)
        return logp_and_entropy(whole_stats, self.softmax)

    def write_gradient(self, logits: Sequence[Tensor], tokens: Tensor, dvalue: Tensor, dentropy: Tensor | None) -> None:
        rows = self._rows(logits, tokens)
        with self._through_the_softcap(logits[0]):
            self.backend.row_gradient(rows, self.stats[None, tokens], dvalue, dentropy, out=rows.logits)

    def read_and_write_gradient(self, logits: Sequence[Tensor], tokens: slice, dlogp: Tensor) -> None:
        """Takes one pass over the rows. It leaves no statistics but a stand-in for each log-prob."""
        rows = self._rows(logits, tokens)
        with self._through_the_softcap(logits[0]):
            self.backend.one_pass(rows, dlogp, out=rows.logits)

        # A NaN among a row's logits is all over its gradient, so adding one column carries it to the loss.
        gradient = logits[0]
        self.stats[tokens, LOGP] = stand_ins(self.labels[tokens], gradient.shape[1], dlogp.dtype) + gradient[:, 0]

    @contextlib.contextmanager
    def _through_the_softcap(self, logits: Tensor) -> Iterator[None]:
        """If a restriction has capped these logits, this multiplies their gradient by the cap's slope afterwards."""
        slope = self.restriction.slope(logits) if self.restriction else None
        yield
        if slope is not None:
            logits.mul_(slope)
