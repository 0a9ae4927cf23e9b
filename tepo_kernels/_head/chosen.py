"""`linear_logprobs_at` is the fused head for the log-probs of several chosen ids at each position."""

from typing import Any, Literal, overload

import torch
import torch.distributed as dist
from torch import Tensor
from typing_extensions import Unpack

from .._op import keywords, shapes
from .._op.autograd import column
from .._op.chosen import inputs, rows
from .._op.primitives import eager_only, stats_dtype
from .._op.sharded.vocabulary import Shard
from .._op.support.logits import spread
from ..backends.base import ENTROPY, NO_ID, Chosen, Rows
from .logprobs import backward_through, keep_the_last_window
from .options import DEFAULT_MAX_LOGITS_BYTES, Options, checked_options
from .sharded import local_operands
from .tokens import unmasked_tokens
from .window import Window


class _ChosenWindow(Window):
    """Is a window whose tokens each have K log-probs. It finds its own labels, which are the anchors."""

    chosen: Chosen
    logp: Tensor  # This is set between forward and backward.

    def _chosen_at(self, tokens: slice | Tensor) -> Chosen:
        return self.chosen._replace(ids=self.chosen.ids[tokens][None], logits=self.chosen.logits[tokens][None])

    def read_rows(self, window_rows: Rows, tokens: slice) -> None:
        self.backend.pick(window_rows, self._chosen_at(tokens))
        super().read_rows(window_rows, tokens)

    def write_rows(self, window_rows: Rows, tokens: Tensor, dlogp: Tensor, dentropy: Tensor | None) -> None:
        grad = rows.Upstream(self.stats[None, tokens], self.logp[None, tokens], dlogp, dentropy)
        rows.write_gradient(self.backend, window_rows, self._chosen_at(tokens), grad, out=window_rows.logits)


class LinearChosenLogprobs(torch.autograd.Function):
    """Takes unmasked tokens, laid end to end. Returns their [tokens,K] log-probs, and perhaps their entropy."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        ids: Tensor,
        options: Options,
        shard: Shard | None,
    ) -> tuple[Tensor, Tensor | None]:
        anchors = ids.new_zeros(len(ids))
        picked = ids.new_empty(ids.shape, dtype=stats_dtype(options.dtype))
        window = _ChosenWindow(hidden, weight, bias, anchors, options, options.window_rows(len(hidden)))
        window.chosen = Chosen(ids, picked, shard.start if shard else 0)
        window.forward(0, len(hidden))
        logp, stats = rows.finish(window.chosen, anchors, window.stats, options.temperature, options.softcap, shard)

        ctx.save_for_backward(hidden, weight, bias, anchors, stats, ids, picked, logp)
        ctx.first_id = window.chosen.first_id
        ctx.vocab_group = shard.group if shard else None
        keep_the_last_window(ctx, window)
        return logp.where(ids != NO_ID, 0), column(stats, ENTROPY) if options.with_entropy else None

    @staticmethod
    def backward(ctx: Any, dlogp: Tensor | None, dentropy: Tensor | None) -> tuple[Tensor | None, ...]:
        hidden, weight, bias, anchors, stats, ids, picked, logp = ctx.saved_tensors
        with torch.no_grad():
            window = _ChosenWindow(hidden, weight, bias, anchors, ctx.options, ctx.options.window_rows(len(hidden)))
        window.stats = stats
        window.chosen = Chosen(ids, picked, ctx.first_id)
        window.logp = logp

        upstream = rows.upstream(ids, logp, dlogp)
        dhidden, dweight, dbias = backward_through(ctx, window, (hidden, weight, bias), upstream, dentropy)
        if dhidden is not None and ctx.vocab_group is not None:
            dist.all_reduce(dhidden.detach(), group=ctx.vocab_group)  # It is still in fp32.
        return dhidden, dweight, dbias, None, None, None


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
    hidden, weight, bias, shard = local_operands(hidden, weight, bias, vocab_group, vocab_start)
    shapes.check_floats("hidden", hidden)
    options = checked_options(
        hidden,
        weight,
        bias,
        max_logits_bytes=max_logits_bytes,
        logit_scale=logit_scale,
        temperature=temperature,
        softcap=softcap,
        with_entropy=return_entropy,
        backend=backend,
        fp32_logits=fp32_logits,
    )
    ids, labels = inputs.read("hidden", hidden, ids, mask, len(weight), shard)
    tokens = unmasked_tokens(hidden, labels, labels.numel() if mask is None else None)

    with torch.autocast(hidden.device.type, enabled=False):
        hidden = hidden.flatten(0, -2).index_select(0, tokens.hidden_rows)
        ids = ids.flatten(0, -2)[tokens.places]
        logp, entropy = LinearChosenLogprobs.apply(hidden, weight, bias, ids, options, shard)
    logp = spread(logp, tokens.places, labels)
    return (logp, spread(entropy, tokens.places, labels)) if return_entropy else logp
