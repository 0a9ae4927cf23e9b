"""These functions return the log-probs of a batch's trained tokens, shaped like its mask and 0 elsewhere."""

import torch
from torch import Tensor

from .._op.chosen.inputs import check_ids
from .heads import ChosenHead, HeadOptions, Logprobs, LogprobsHead
from .plan.step import ZeroAdvantage
from .scorer import Scorer
from .trials import sandbox


def logprobs(scorer: Scorer, options: HeadOptions, with_entropy: bool = False, rows: Tensor | None = None) -> Logprobs:
    """Scores these rows, or all of them, in one pass."""
    batch = scorer.batch
    rows = batch.all_rows if rows is None else rows
    index = batch.token_index(rows)
    head = LogprobsHead(batch.labels_at(index), options, batch.support_at(index), with_entropy)
    scorer.same_in_the_group += [options, with_entropy]
    logp, entropy = scorer.run(head, rows)
    return Logprobs(batch.spread(logp, index), None if entropy is None else batch.spread(entropy, index))


def logprobs_at(scorer: Scorer, options: HeadOptions, ids: Tensor, with_entropy: bool = False) -> Logprobs:
    """Scores K ids in the place of each trained token. They and their log-probs are [B,T,K]."""
    batch = scorer.batch
    check_ids(ids, batch.device)
    if ids.shape[:-1] != batch.mask.shape:
        raise ValueError(
            f"ids is {list(ids.shape)} but response_mask is {list(batch.mask.shape)}; pass K ids for each entry."
        )
    index = batch.token_index(batch.all_rows)
    scored_ids = ids.flatten(0, 1)[index]
    scorer.same_in_the_group += [options, with_entropy, scored_ids]
    logp, entropy = scorer.run(ChosenHead(scored_ids, options, with_entropy), batch.all_rows)
    return Logprobs(batch.spread(logp, index), None if entropy is None else batch.spread(entropy, index))


def logprobs_without_a_graph(scorer: Scorer, options: HeadOptions, with_entropy: bool, rows: Tensor) -> Logprobs | None:
    """Scores these rows in the middle of a training step. Returns None if there was no need for a pass."""
    if scorer.may_omit_pass(rows):
        return None
    with torch.no_grad(), sandbox.expecting_no_backward(scorer.model.lm.outer):
        return logprobs(scorer, options, with_entropy, rows)


def logprobs_for_a_loss(
    scorer: Scorer, options: HeadOptions, with_entropy: bool, has_advantage: Tensor, zero_advantage: ZeroAdvantage
) -> Logprobs:
    """Scores the rows that `has_advantage` marks with a graph, and treats the others as `zero_advantage` says."""
    if zero_advantage is ZeroAdvantage.SKIP:
        return logprobs(scorer, options, with_entropy, has_advantage)
    if not needs_two_passes(scorer, zero_advantage):
        return logprobs(scorer, options, with_entropy)

    # The pass without a graph goes first, so that its memory is free again before the graph is built.
    others = logprobs_without_a_graph(scorer, options, with_entropy, ~has_advantage)
    return combined(logprobs(scorer, options, with_entropy, has_advantage), others)


def needs_two_passes(scorer: Scorer, zero_advantage: ZeroAdvantage) -> bool:
    """Says whether the rows without an advantage get a pass of their own."""
    return zero_advantage is ZeroAdvantage.SCORE and scorer.can_split_rows and torch.is_grad_enabled()


def combined(some: Logprobs, others: Logprobs | None) -> Logprobs:
    """Joins the results of two passes over different rows."""
    if others is None:
        return some
    if some.entropy is None or others.entropy is None:
        return Logprobs(some.logp + others.logp, None)
    return Logprobs(some.logp + others.logp, some.entropy + others.entropy)
