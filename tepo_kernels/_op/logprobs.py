"""`token_logprobs` takes logits to the log-probs of the sampled tokens. The loss takes the same path."""

from typing import Any, Literal, NamedTuple, overload

from torch import Tensor
from typing_extensions import Unpack

from ..backends.base import IGNORE
from . import keywords, layout, shapes
from .labels import checked_labels
from .one_pass import OnePassLogprobs
from .sharded import vocabulary
from .sharded.logprobs import logprobs_on_any_shard
from .sharded.vocabulary import Shard
from .softmax import Softmax, checked_softmax
from .support import Support, SupportLike, checked_support
from .support.logits import logprobs_on_a_support


class LogitsCall(NamedTuple):
    """Holds the checked arguments that decide the log-probs."""

    logits: Tensor  # this rank's columns, in the caller's layout
    labels: Tensor  # int64, with IGNORE at every masked position
    softmax: Softmax
    shard: Shard | None  # which columns those are, unless they are all of them
    support: Support | None
    inplace: bool = False
    one_pass: bool = False


def logprobs_of(call: LogitsCall) -> tuple[Tensor, Tensor | None]:
    """Returns the log-probs and, if the call asks for it, the entropy. Both are shaped like the labels."""
    logits = layout.as_a_batch(call.logits)
    if call.support is not None:
        return logprobs_on_a_support(call.support, call.shard, logits, call.labels, call.softmax)

    labels = layout.for_every_position(call.labels, call.logits, fill=IGNORE)
    if call.one_pass and call.shard is None:
        logp, entropy = OnePassLogprobs.apply(logits, labels, call.softmax, call.inplace)
    else:
        logp, entropy = logprobs_on_any_shard(logits, labels, call.softmax, call.inplace, call.shard)

    return layout.for_each_token(logp, entropy, call.labels)


@overload
def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[False] = False,
    **options: Unpack[keywords.TokenLogprobs],
) -> Tensor: ...
@overload
def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: Literal[True],
    **options: Unpack[keywords.TokenLogprobs],
) -> tuple[Tensor, Tensor]: ...
@overload
def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    return_entropy: bool,
    **options: Unpack[keywords.TokenLogprobs],
) -> Tensor | tuple[Tensor, Tensor]: ...
def token_logprobs(
    logits: Tensor,
    labels: Tensor,
    mask: Tensor | None = None,
    *,
    temperature: float = 1.0,
    softcap: float | None = None,
    return_entropy: bool = False,
    backend: str | None = None,
    vocab_group: Any = None,
    vocab_start: int | None = None,
    support: SupportLike | None = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """Returns the log-prob of each label, or `(logp, entropy)`, from one read of the logits.

    Both are differentiable, have the labels' shape, are fp32 (fp64 for fp64 logits), and are 0 where masked. The
    arguments are those of `tepo_loss`.
    """
    softmax = checked_softmax(temperature, softcap, return_entropy, backend)
    logits, shard = vocabulary.local("logits", logits, -1, vocab_group, vocab_start)
    shapes.check_positions("logits", logits, "labels", labels)
    labels = checked_labels(labels, mask, vocabulary.size_to_check(logits.shape[-1], shard))

    call = LogitsCall(logits, labels, softmax, shard, checked_support(support, "labels", labels))
    logp, entropy = logprobs_of(call)
    return logp if entropy is None else (logp, entropy)
