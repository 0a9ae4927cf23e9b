"""These functions lay the unmasked tokens of a batch end to end, and choose the autograd function that takes them."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._op.layout import spread, spread_both
from .._op.loss import from_logprobs
from .._op.objective import Objective
from .._op.stats import TepoStats, collect_stats
from .._op.support import Candidates, Support
from .._op.support.forms import Restriction
from .._op.terms import sequence_terms
from .._op.transfers import read_together
from ..backends.base import ENTROPY, IGNORE, LOGP
from .call import HeadCall
from .labels import LabelWork
from .options import WindowOptions
from .per_token import per_token
from .support import logprobs_among
from .tepo import LinearTepoLoss, OnTheHost
from .unmasked import hidden_rows, unmasked_places


def _dense_work(call: HeadCall, labels: Tensor, support: Support | None, vocab: int) -> tuple[LabelWork, WindowOptions]:
    """A support then masks the dense logits."""
    if support is None:
        return LabelWork(call, labels), call.window
    if call.softmax.softcap:
        call = call._replace(window=call.window.with_room_for_slopes())
    first_id = call.shard.start if call.shard else 0
    return LabelWork(call, labels, Restriction(support, labels, vocab, first_id, call.softmax.softcap)), call.window


def logprobs(
    call: HeadCall, labels: Tensor, support: Support | None, token_count: int | None = None
) -> tuple[Tensor, Tensor | None]:
    """Returns the log-probs and, if the call asks for it, the entropy. Both are shaped like `labels`."""
    places = unmasked_places(labels != IGNORE, token_count)
    rows = hidden_rows(places, labels, call.operands.hidden)
    drawn = labels.flatten()[places]

    vocab = len(call.operands.weight)
    if support is not None:
        support = support.take(places)
        if call.shard:
            vocab = call.shard.whole_size(drawn, support.size())

    if support is not None and support.is_sparse(drawn, vocab):
        logp, entropy = logprobs_among(Candidates.of(support, drawn, vocab), call, rows)
    else:
        logp, entropy = per_token(call.operands.of_rows(rows), *_dense_work(call, drawn, support, vocab))
    return spread_both(logp, entropy, places, labels)


def _largest_coefficients(objective: Objective, backend: str | None) -> Tensor:
    """Bounds each token's coefficient at a ratio of 1. It is 0 under the mask, and in a sequence with no advantage."""
    magnitudes = objective._replace(old_logp=None, adv=objective.adv.abs())
    coefficients, _ = sequence_terms(magnitudes.adv.new_zeros(magnitudes.mask.shape), magnitudes, backend)
    return coefficients.abs()


def tepo_loss(
    call: HeadCall, labels: Tensor, objective: Objective, support: Support | None
) -> Tensor | tuple[Tensor, TepoStats]:
    """Returns the loss of a batch that lies on one rank, with its statistics if the call asks for the entropy."""
    backend = call.softmax.backend
    with_stats = call.softmax.with_entropy
    divisor = objective.mask.sum().clamp(min=1) if objective.divisor is None else objective.divisor
    objective = objective._replace(divisor=divisor)
    largest_coefficients = _largest_coefficients(objective, backend)
    if not with_stats:
        objective = objective._replace(mask=largest_coefficients != 0)
        labels = labels.where(objective.mask.view(labels.shape), IGNORE)

    offsets = F.pad(objective.mask.cumsum(0), (1, 0))[objective.offsets]
    bounds, magnitude, mask = read_together([offsets, largest_coefficients / divisor, objective.mask])
    on_the_host = OnTheHost(bounds.tolist(), magnitude[mask])
    places = unmasked_places(objective.mask, on_the_host.bounds[-1])
    drawn = labels.flatten()[places]

    vocab = len(call.operands.weight)
    support_of_tokens = None if support is None else support.take(places)
    if support_of_tokens is not None and support_of_tokens.is_sparse(drawn, vocab):
        logp, entropy = logprobs(call, labels, support, len(places))
        return from_logprobs(logp, entropy, objective, backend, None, with_stats)

    operands = call.operands.of_rows(hidden_rows(places, labels, call.operands.hidden))
    work, window = _dense_work(call, drawn, support_of_tokens, vocab)
    packed = objective._replace(
        old_logp=None if objective.old_logp is None else objective.old_logp[places],
        adv=objective.adv[places] if objective.adv_per_token else objective.adv,
        mask=objective.mask[places],
        offsets=offsets,
    )
    with torch.autocast(labels.device.type, enabled=False):
        loss, terms = LinearTepoLoss.apply(*operands, work, window, packed, on_the_host, torch.is_grad_enabled())
    if not with_stats:
        return loss

    logp = spread(work.stats[:, LOGP], places, labels)
    entropy = spread(work.stats[:, ENTROPY], places, labels)
    return loss, collect_stats(logp, entropy, terms.detach(), objective)
