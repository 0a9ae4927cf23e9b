"""These functions compute the TEPO loss of a batch in the fused head, which also skips the tokens that are clipped."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._op import loss as ops
from .._op import shapes
from .._op.stats import TepoStats
from .._op.transfers import upload
from .heads import HeadOptions, Logprobs, TepoHead, TepoResult
from .plan.step import ZeroAdvantage
from .scorer import Scorer
from .scores import combined, logprobs, logprobs_without_a_graph, needs_two_passes


class TepoInputs(NamedTuple):
    """These are the arguments of `tepo_loss` that have the same names. The tensors line up with the batch's mask."""

    old_logp: Tensor | None
    adv: Tensor
    num_tokens: float | Tensor | None = None
    eps: float = 0.2
    eps_high: float | None = None


def tepo_loss(scorer: Scorer, options: HeadOptions, inputs: TepoInputs) -> Tensor:
    """Returns the loss alone. Rows without an advantage do not run."""
    rows = scorer.batch.rows_with_an_advantage(inputs.adv)
    return _run_head(scorer, options, inputs, rows, with_stats=False).loss


def tepo_loss_and_stats(
    scorer: Scorer, options: HeadOptions, inputs: TepoInputs, zero_advantage: ZeroAdvantage = ZeroAdvantage.SCORE
) -> tuple[Tensor, TepoStats]:
    """Returns the loss and its statistics, in which skipped rows count as masked."""
    batch = scorer.batch
    rows = batch.all_rows
    mask = batch.mask
    others = None
    if zero_advantage is ZeroAdvantage.SKIP:
        rows = batch.rows_with_an_advantage(inputs.adv)
        mask = mask & upload(rows[:, None], batch.device)
    elif needs_two_passes(scorer, zero_advantage):
        rows = batch.rows_with_an_advantage(inputs.adv)
        others = logprobs_without_a_graph(scorer, options, with_entropy=True, rows=~rows)

    loss, packed_stats = _run_head(scorer, options, inputs, rows, with_stats=True)
    assert packed_stats is not None and packed_stats.entropy is not None
    index = batch.token_index(rows)
    trained = Logprobs(batch.spread(packed_stats.logp, index), batch.spread(packed_stats.entropy, index))
    logp, entropy = combined(trained, others)

    # The head saw only some of the rows, so the ratios and the clip fraction are computed again for all of them.
    _, stats = ops.tepo_loss(
        logp,
        inputs.old_logp,
        inputs.adv,
        mask,
        eps=inputs.eps,
        eps_high=inputs.eps_high,
        return_stats=True,
        backend=options.backend,
    )
    return loss, stats._replace(entropy=entropy)


def _run_head(scorer: Scorer, options: HeadOptions, inputs: TepoInputs, rows: Tensor, with_stats: bool) -> TepoResult:
    """Runs the fused op on the trained tokens of these rows, laid end to end. The divisor still counts all rows."""
    batch = scorer.batch
    if inputs.old_logp is not None:
        shapes.check_like("old_logp", inputs.old_logp, "response_mask", batch.mask)

    rows = rows & batch.cpu_mask.any(1)
    index = batch.token_index(rows)
    adv_index = index if batch.has_one_for_each_token(inputs.adv) else upload(rows.nonzero()[:, 0], batch.device)
    packed: dict[str, Any] = {
        "old_logp": None if inputs.old_logp is None else inputs.old_logp.flatten()[index],
        "adv": inputs.adv.flatten()[adv_index],
        "mask": torch.ones_like(index, dtype=torch.bool),
        "cu_seqlens": F.pad(batch.cpu_mask[rows].sum(1).cumsum(0), (1, 0)),
        "num_tokens": int(batch.cpu_mask.sum()) if inputs.num_tokens is None else inputs.num_tokens,
        "eps": inputs.eps,
        "eps_high": inputs.eps_high,
    }
    if scorer.sequences is None:
        return scorer.run(TepoHead(batch.labels_at(index), packed, options, batch.support_at(index), with_stats), rows)

    # A sequence's ratio needs the other ranks, so the gradient cannot be written while the logits are at hand.
    scorer.same_in_the_group += [inputs.adv, inputs.eps, inputs.eps_high]
    logp, entropy = logprobs(scorer, options, with_stats, rows)
    if entropy is None:
        return TepoResult(ops.tepo_loss(logp.flatten()[index], backend=options.backend, **packed), None)
    loss, stats = ops.tepo_loss(logp.flatten()[index], return_stats=True, backend=options.backend, **packed)
    return TepoResult(loss, stats._replace(entropy=entropy.detach().flatten()[index]))
