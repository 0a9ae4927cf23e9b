"""`linear_logprobs_at` is the fused head for the log-probs of several chosen ids at each position."""

from collections.abc import Sequence
from typing import Any, Literal, overload

from torch import Tensor
from typing_extensions import Unpack

from .. import backends
from .._op import keywords
from .._op.autograd import column
from .._op.chosen import inputs, rows
from .._op.layout import spread_both
from .._op.primitives import eager_only, stats_dtype
from ..backends.base import ENTROPY, IGNORE, NO_ID, NUM_STATS, Chosen, Rows
from .call import HeadCall, checked_call
from .options import DEFAULT_MAX_LOGITS_BYTES
from .per_token import per_token
from .unmasked import hidden_rows, unmasked_places
from .work import RowWork


class ChosenWork(RowWork):
    """Gives K log-probs for each token. It finds its own labels for the row kernels, which are the anchors."""

    logp: Tensor  # `finish` sets this.

    def __init__(self, call: HeadCall, ids: Tensor) -> None:
        dtype = call.window.logits_dtype
        super().__init__(backends.select(call.softmax.backend, ids.device, dtype), call.softmax, call.shard)
        self.ids = ids
        self.first_id = call.shard.start if call.shard else 0
        self.anchors = ids.new_zeros(len(ids))
        self.picked = ids.new_empty(ids.shape, dtype=stats_dtype(dtype))
        self.stats = self.picked.new_empty(len(ids), NUM_STATS)

    def _rows(self, logits: Sequence[Tensor], tokens: slice | Tensor) -> Rows:
        return Rows(logits[0][None], self.anchors[tokens][None], self.softmax.temperature, self.softmax.softcap)

    def _chosen(self, tokens: slice | Tensor) -> Chosen:
        return Chosen(self.ids[tokens][None], self.picked[tokens][None], self.first_id)

    def read(self, logits: Sequence[Tensor], tokens: slice) -> None:
        window_rows = self._rows(logits, tokens)
        self.backend.pick(window_rows, self._chosen(tokens))
        self.backend.row_stats(window_rows, self.softmax.with_entropy, self.stats[None, tokens])

    def finish(self) -> tuple[Tensor, Tensor | None]:
        chosen = Chosen(self.ids, self.picked, self.first_id)
        self.logp, self.stats = rows.finish(chosen, self.anchors, self.stats, self.softmax, self.shard)
        entropy = column(self.stats, ENTROPY) if self.softmax.with_entropy else None
        return self.logp.where(self.ids != NO_ID, 0), entropy

    def upstream(self, dvalue: Tensor) -> Tensor:
        return rows.upstream(self.ids, self.logp, dvalue)

    def write_gradient(self, logits: Sequence[Tensor], tokens: Tensor, dvalue: Tensor, dentropy: Tensor | None) -> None:
        window_rows = self._rows(logits, tokens)
        grad = rows.Upstream(self.stats[None, tokens], self.logp[None, tokens], dvalue, dentropy)
        rows.write_gradient(self.backend, window_rows, self._chosen(tokens), grad, out=window_rows.logits)


@overload
def linear_logprobs_at(
    hidden: Tensor,
    weight: Tensor,
    ids: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[False] = False,
    **options: Unpack[keywords.LinearLogprobsAt],
) -> Tensor: ...
@overload
def linear_logprobs_at(
    hidden: Tensor,
    weight: Tensor,
    ids: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[True],
    **options: Unpack[keywords.LinearLogprobsAt],
) -> tuple[Tensor, Tensor]: ...
@overload
def linear_logprobs_at(
    hidden: Tensor,
    weight: Tensor,
    ids: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: bool,
    **options: Unpack[keywords.LinearLogprobsAt],
) -> Tensor | tuple[Tensor, Tensor]: ...
@eager_only
def linear_logprobs_at(
    hidden: Tensor,
    weight: Tensor,
    ids: Tensor,
    mask: Tensor | None = None,
    *,
    bias: Tensor | None = None,
    max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
    logit_scale: float = 1.0,
    temperature: float = 1.0,
    softcap: float | None = None,
    return_entropy: bool = False,
    backend: str | None = None,
    vocab_group: Any = None,
    vocab_start: int | None = None,
    fp32_logits: bool = False,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns `logprobs_at(logit_scale * F.linear(hidden, weight, bias), ids, mask, ...)`.

    It holds at most `max_logits_bytes` of logits at once. The other arguments are those of `linear_tepo_loss`.
    """
    call = checked_call(
        hidden,
        weight,
        bias=bias,
        max_logits_bytes=max_logits_bytes,
        logit_scale=logit_scale,
        temperature=temperature,
        softcap=softcap,
        with_entropy=return_entropy,
        backend=backend,
        fp32_logits=fp32_logits,
        vocab_group=vocab_group,
        vocab_start=vocab_start,
    )
    operands = call.operands
    ids, labels = inputs.read("hidden", operands.hidden, ids, mask, len(operands.weight), call.shard)
    places = unmasked_places(labels != IGNORE, labels.numel() if mask is None else None)

    work = ChosenWork(call, ids.flatten(0, -2)[places])
    logp, entropy = per_token(operands.of_rows(hidden_rows(places, labels, operands.hidden)), work, call.window)
    logp, entropy = spread_both(logp, entropy, places, labels)
    return logp if entropy is None else (logp, entropy)
