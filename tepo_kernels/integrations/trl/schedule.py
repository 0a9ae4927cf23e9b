"""A schedule says which rows run in each of an optimiser step's micro-batches.

TRL shuffles a rollout into micro-batches of equally many rows, which scatters the rows that share a prompt. The step's
gradient is a weighted sum over its rows, so we may regroup them, as long as each row keeps the weight that TRL's own
micro-batch would have given it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ... import trunk
from .inputs import SUPPORT
from .losses import Divisor
from .rollout import Inputs, Rollout, TokenTable, as_a_batch, trained_tokens


def batch_and_advantage(inputs: Inputs) -> tuple[trunk.Batch, Tensor]:
    """Returns the batch without its support, which planning does not need, and the rows that have an advantage.

    Distillation has no advantages, and trains every row.
    """
    batch = as_a_batch({name: value for name, value in inputs.items() if name != SUPPORT})
    if "advantages" not in inputs:
        return batch, batch.all_rows
    return batch, batch.rows_with_an_advantage(inputs["advantages"])


class Cut(NamedTuple):
    """Holds the rows of each micro-batch, and says what those borrow from each other."""

    microbatches: list[list[int]]
    itinerary: trunk.Itinerary = trunk.Itinerary()

    def with_stops(self) -> Iterator[tuple[list[int], trunk.Stop | None]]:
        return trunk.with_stops(self.microbatches, self.itinerary)


def regroup(
    rows: list[trunk.RowToPlan],
    mode: trunk.Mode,
    keeping: trunk.Keeping | None,
    rows_per_batch: int,
    zero_advantage: trunk.ZeroAdvantage,
    agree_on_count: Callable[[int], int],
) -> Cut:
    """Cuts the rows of some of TRL's micro-batches into as many or fewer, with common prefixes together."""
    # Skipped rows are planned too. They cost nothing later, and they keep every micro-batch from being empty.
    if zero_advantage is trunk.ZeroAdvantage.SKIP:
        zero_advantage = trunk.ZeroAdvantage.SCORE
    size = trunk.LikeRows(rows_per_batch)
    plan = trunk.plan_step(rows, mode, size, zero_advantage, agree_on_count=agree_on_count, keeping=keeping)
    if not torch.is_grad_enabled():
        plan = plan.backwards()
    return Cut(plan.microbatches[0], plan.itineraries[0])


class Schedule:
    """Covers some of TRL's micro-batches, which all belong to one optimiser step, and keeps their rows' scores."""

    def __init__(self, rollout: Rollout, batches: list[int], cut: Cut) -> None:
        self.rollout = rollout
        self.batches = batches
        self.values = TokenTable(rollout)  # log-probs, or divergences
        self.entropy = TokenTable(rollout)
        self.remaining = len(batches)
        self._count = len(cut.microbatches)
        self._microbatches = cut.with_stops()

    def next_part(self) -> "Part":
        """TRL still asks for all its micro-batches. The empty ones go first, since the last reduces the gradients."""
        self.remaining -= 1
        rows, stop = next(self._microbatches) if self.remaining < self._count else ([], None)
        return Part(self, rows, stop, is_last=not self.remaining)

    def abandon(self) -> None:
        """Frees the prefixes that are kept."""
        self._microbatches = iter(())

    @functools.cached_property
    def trains_the_tower(self) -> bool:
        """Says whether some row has both an advantage and an image in its prompt."""
        for index in self.batches:
            media = self.rollout.media[index]
            if media is not None and media.images:
                batch, has_advantage = batch_and_advantage(self.rollout.batches[index])
                if any(has_advantage[each.row] and each.columns[0] < batch.prompt_width for each in media.images):
                    return True
        return False

    def keep(self, rows: list[int], values: Tensor, entropy: Tensor | None, was_scored: Tensor) -> None:
        assert entropy is not None
        self.values.write(rows, values, was_scored)
        self.entropy.write(rows, entropy, was_scored)

    def scores_of(self, rows: list[int], width: int) -> tuple[trunk.Logprobs, Tensor]:
        """Returns the kept scores, with 0 in the rows that were skipped, and a [B] mask of the other rows."""
        logp = self.values.read(rows, width)
        entropy = self.entropy.read(rows, width)
        was_scored = ~logp.isnan().all(1, keepdim=True)
        return trunk.Logprobs(logp.where(was_scored, 0), entropy.where(was_scored, 0)), was_scored[:, 0]

    def entropy_and_tokens(self) -> Tensor:
        """Returns the sum of the entropy over the trained tokens of all scored rows, and their number."""
        rows = self.rollout.rows_of(self.batches)
        trained = trained_tokens(self.rollout.take(rows))
        entropy = self.entropy.read(rows, trained.shape[1])
        counted = trained & ~entropy.isnan()
        return torch.stack([entropy.where(counted, 0).sum(), counted.sum()])

    def weights(self, rows: list[int], inputs: Inputs, divisor: Divisor) -> Tensor:
        """Returns [B,1] factors that turn each row's weight in this micro-batch into its weight in TRL's own."""
        sources = [row // self.rollout.rows_per_batch for row in rows]
        divisors = {batch: divisor.of(trained_tokens(self.rollout.batches[batch])) for batch in set(sources)}
        return divisor.of(trained_tokens(inputs)) / torch.stack([divisors[batch] for batch in sources])[:, None]


class Part(NamedTuple):
    """This is one micro-batch of a schedule. It travels from `_prepare_inputs` to the loss inside TRL's inputs."""

    schedule: Schedule
    rows: list[int]  # It has none if all its rows have gone to other micro-batches.
    stop: trunk.Stop | None
    is_last: bool
