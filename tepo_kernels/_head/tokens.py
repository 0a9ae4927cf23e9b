"""These functions lay the unmasked tokens of a batch end to end, and choose the autograd function that takes them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._op.loss import from_logprobs
from .._op.stats import TepoStats, collect_stats
from .._op.support import Candidates, Support
from .._op.support.forms import Restriction
from .._op.support.logits import spread
from .._op.terms import Objective, sequence_terms
from .._op.transfers import read_together
from ..backends.base import ENTROPY, IGNORE, LOGP
from .logprobs import LinearTokenLogprobs
from .options import Options
from .sharded import Operands, ShardedLogprobs
from .support import logprobs_among
from .tepo import LinearTepoLoss, OnTheHost


class _Unmasked(NamedTuple):
    """Each field has one entry for each unmasked token."""

    places: Tensor  # into the flattened labels
    hidden_rows: Tensor  # into the flattened hidden states
    labels: Tensor


def unmasked_tokens(hidden: Tensor, labels: Tensor, count: int | None) -> _Unmasked:
    """Finds the labels that are not IGNORE. If the caller knows their `count`, a sort does that without a wait."""
    if count is None:
        count = int((labels != IGNORE).sum())
    index = torch.argsort((labels == IGNORE).flatten(), stable=True)[:count]
    hidden_rows = index
    if labels.dim() > 1:
        unused_in_each_sequence = hidden.shape[1] - labels.shape[1]  # 1 if the hidden states are [B,T+1,H]
        sequence = index // max(labels.shape[1], 1)
        hidden_rows = index + unused_in_each_sequence * sequence
    return _Unmasked(index, hidden_rows, labels.flatten()[index])


def _dense_options(options: Options, support: Support, tokens: _Unmasked, vocab: int, first_id: int = 0) -> Options:
    return options.restricted(Restriction(support, tokens.labels, vocab, first_id, options.softcap))


def logprobs(
    operands: Operands, labels: Tensor, options: Options, support: Support | None, token_count: int | None = None
) -> tuple[Tensor, Tensor | None]:
    """Returns the log-probs and, if the options ask for it, the entropy. Both are shaped like `labels`."""
    hidden, weight, bias, shard = operands
    tokens = unmasked_tokens(hidden, labels, token_count)

    candidates = None
    if support is not None:
        support = support.take(tokens.places)
        vocab = shard.whole_size(tokens.labels, support.size()) if shard else len(weight)
        if support.is_sparse(tokens.labels, vocab):
            candidates = Candidates.of(support, tokens.labels, vocab)
        else:
            options = _dense_options(options, support, tokens, vocab, shard.start if shard else 0)

    with torch.autocast(hidden.device.type, enabled=False):
        if candidates is not None:
            logp, entropy = logprobs_among(candidates, operands, tokens.hidden_rows, options)
        else:
            hidden = hidden.flatten(0, -2).index_select(0, tokens.hidden_rows)
            if shard:
                logp, entropy = ShardedLogprobs.apply(hidden, weight, bias, tokens.labels, options, shard)
            else:
                logp, entropy = LinearTokenLogprobs.apply(hidden, weight, bias, tokens.labels, options)

    logp = spread(logp, tokens.places, labels)
    return logp, spread(entropy, tokens.places, labels) if options.with_entropy else None


def _largest_coefficients(objective: Objective, backend: str | None) -> Tensor:
    """Bounds each token's coefficient at a ratio of 1. It is 0 under the mask, and in a sequence with no advantage."""
    magnitudes = objective._replace(old_logp=None, adv=objective.adv.abs())
    coefficients, _ = sequence_terms(magnitudes.adv.new_zeros(magnitudes.mask.shape), magnitudes, backend)
    return coefficients.abs()


def tepo_loss(
    operands: Operands, labels: Tensor, objective: Objective, options: Options, support: Support | None
) -> Tensor | tuple[Tensor, TepoStats]:
    """Returns the loss of a batch that lies on one rank, with its statistics if the options ask for the entropy."""
    hidden, weight, bias, _ = operands
    with_stats = options.with_entropy
    divisor = objective.mask.sum().clamp(min=1) if objective.divisor is None else objective.divisor
    objective = objective._replace(divisor=divisor)
    largest_coefficients = _largest_coefficients(objective, options.backend)
    if not with_stats:
        objective = objective._replace(mask=largest_coefficients != 0)
        labels = labels.where(objective.mask.view(labels.shape), IGNORE)

    offsets = F.pad(objective.mask.cumsum(0), (1, 0))[objective.offsets]
    bounds, magnitude, mask = read_together([offsets, largest_coefficients / divisor, objective.mask])
    on_the_host = OnTheHost(bounds.tolist(), magnitude[mask])
    tokens = unmasked_tokens(hidden, labels, on_the_host.bounds[-1])

    if support is not None:
        support_of_tokens = support.take(tokens.places)
        if support_of_tokens.is_sparse(tokens.labels, len(weight)):
            logp, entropy = logprobs(operands, labels, options, support, len(tokens.places))
            return from_logprobs(logp, entropy, objective, options.backend, None, with_stats)
        options = _dense_options(options, support_of_tokens, tokens, len(weight))

    hidden = hidden.flatten(0, -2).index_select(0, tokens.hidden_rows)
    packed = objective._replace(
        old_logp=None if objective.old_logp is None else objective.old_logp[tokens.places],
        adv=objective.adv[tokens.places] if objective.adv_per_token else objective.adv,
        mask=objective.mask[tokens.places],
        offsets=offsets,
    )
    grad_enabled = torch.is_grad_enabled()
    with torch.autocast(hidden.device.type, enabled=False):
        loss, stats, terms = LinearTepoLoss.apply(
            hidden, weight, bias, tokens.labels, packed, on_the_host, options, grad_enabled
        )
    if not with_stats:
        return loss

    logp = spread(stats[:, LOGP], tokens.places, labels)
    entropy = spread(stats[:, ENTROPY], tokens.places, labels)
    return loss, collect_stats(logp, entropy, terms.detach(), objective)
