"""This function returns the divergences of a batch's trained tokens, shaped like its mask and 0 elsewhere."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from ..._op.divergence.comparison import checked_comparison
from ..._op.transfers import upload
from ..batch import Batch
from ..heads import HeadOptions
from ..scorer import Scorer
from .head import DivergenceHead, DivergenceOptions, Divergences, Target
from .target import prepared_target, run_target


class Teacher(NamedTuple):
    model: nn.Module | None  # as `prepared_target` takes it
    rows: Tensor  # a [B] mask on the CPU. Each row has exactly one teacher.


def _tokens_of(rows: Tensor, batch: Batch) -> Tensor:
    """Returns where these rows' trained tokens are among those of all rows."""
    row_of_each_token = batch.cpu_mask.nonzero()[:, 0]
    return upload(rows[row_of_each_token].nonzero()[:, 0], batch.device)


def _targets(scorer: Scorer, teachers: Sequence[Teacher]) -> list[Target]:
    """Runs the teachers that have tokens here. One that is sharded runs in any case, since other ranks wait for it."""
    batch = scorer.batch
    is_needed = [bool(batch.cpu_mask[teacher.rows].any()) for teacher in teachers]
    if not any(is_needed):  # The model's head must still get its gradient of zeros.
        is_needed[0] = True

    targets = []
    for teacher, has_tokens in zip(teachers, is_needed, strict=True):
        with prepared_target(scorer.model, teacher.model, batch.device) as prepared:
            if has_tokens:
                tokens = None if sum(is_needed) == 1 else _tokens_of(teacher.rows, batch)
                targets.append(Target(run_target(scorer, prepared, teacher.rows), tokens))
            elif prepared.ranks.groups:
                run_target(scorer, prepared, teacher.rows)
    return targets


def divergences(
    scorer: Scorer,
    options: HeadOptions,
    comparison: DivergenceOptions,
    teachers: Sequence[Teacher],
    with_entropy: bool = False,
    num_tokens: Tensor | None = None,
) -> Divergences:
    """With `num_tokens`, the result also has the divergences' sum over that number, and only that has a gradient."""
    checked_comparison(comparison.kind, comparison.beta, None)  # No model should run for a misspelt option.
    batch = scorer.batch
    head = DivergenceHead(_targets(scorer, teachers), comparison, options, with_entropy, num_tokens)
    divergence, entropy, loss = scorer.run(head, batch.all_rows)

    index = batch.token_index(batch.all_rows)
    return Divergences(batch.spread(divergence, index), None if entropy is None else batch.spread(entropy, index), loss)
