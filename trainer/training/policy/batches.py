"""This module cuts groups into mini-batches, one for each update, and this rank's share of each into micro-batches."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tepo_kernels import group_advantages, trunk

from ... import ranks
from ...recipes import Recipe
from ...responses import Group


class Sequence(NamedTuple):
    """Holds one row of the batch."""

    prompt: list[int]
    response: list[int]
    sampler_logp: list[float]
    adv: float
    support: list[np.ndarray] | None = None


# ZeRO hangs unless all ranks run as many backward passes. A rank that is short of work runs this.
_FILLER = Sequence([0, 0], [], [], 0.0)


@dataclasses.dataclass
class MicroBatch:
    """Its rows are padded on the right, where a causal model cannot see it. So it needs no attention mask."""

    ids: Tensor  # [B,L]
    mask: Tensor  # [B,L], true on responses
    adv: Tensor  # [B,1], or [B,L] after rollout correction
    sampler_logp: Tensor  # [B,L]
    support: tuple[Tensor, Tensor] | None  # all ids, and [B,L] counts
    old_logp: Tensor | None = None
    ref_logp: Tensor | None = None


class MiniBatch(NamedTuple):
    microbatches: list[MicroBatch]  # of this rank
    num_tokens: int  # over all ranks
    num_sequences: int
    has_zero_advantages: bool  # on any rank
    itinerary: trunk.Itinerary  # which says when a shared prefix is kept for later micro-batches

    def with_stops(self) -> Iterator[tuple[MicroBatch, trunk.Stop | None]]:
        """Yields the micro-batches in the order in which they share most. Without a graph that is the opposite one."""
        if torch.is_grad_enabled():
            return trunk.with_stops(self.microbatches, self.itinerary)
        return trunk.with_stops(self.microbatches[::-1], self.itinerary.backwards(len(self.microbatches)))


class Packing(NamedTuple):
    """Says how the model can be packed. It is the same on all ranks, since each plans for all."""

    mode: trunk.Mode
    rotary_group: Callable[[int], int] = lambda length: 0  # Rows of different groups share nothing.
    keeping: trunk.Keeping | None = None


def cut(groups: list[Group], recipe: Recipe, packing: Packing) -> list[MiniBatch]:
    """Returns a mini-batch for each update. A short rollout gives fewer updates, of even size."""
    count = math.ceil(len(groups) / recipe.minibatch_prompts)
    return [_minibatch(_sequences(groups[first::count], recipe), recipe, packing) for first in range(count)]


def _advantages(group: Group, recipe: Recipe) -> list[float]:
    """A response to which no reward applies has no advantage, and does not count towards the others'."""
    rewards = torch.tensor(group.scores, dtype=torch.float64)
    if recipe.overlong_buffer:
        lengths = torch.tensor([len(response.tokens) for response in group.responses])
        excess = (lengths - (recipe.max_response_tokens - recipe.overlong_buffer)).clamp(min=0)
        rewards -= excess / recipe.overlong_buffer

    is_scored = ~rewards.isnan()
    advantages = torch.zeros_like(rewards)
    if is_scored.sum() > 1:
        advantages[is_scored] = group_advantages(rewards[is_scored][None])[0]
    return advantages.tolist()


def _sequences(groups: list[Group], recipe: Recipe) -> list[Sequence]:
    sequences = []
    for group in groups:
        for response, adv in zip(group.responses, _advantages(group, recipe), strict=True):
            sequences.append(Sequence(group.prompt, response.tokens, response.sampler_logp, adv, response.support))
    return sequences


def _minibatch(sequences: list[Sequence], recipe: Recipe, packing: Packing) -> MiniBatch:
    step_plan = plan(sequences, recipe.microbatch_tokens, ranks.count(), packing)
    has_supports = any(sequence.support for sequence in sequences)
    microbatches = []
    for rows in step_plan.microbatches[ranks.rank()]:
        own_sequences = [sequences[row] for row in rows] or [_FILLER]
        microbatches.append(_collate(own_sequences, has_supports))
    return MiniBatch(
        microbatches,
        num_tokens=sum(len(sequence.response) for sequence in sequences),
        num_sequences=len(sequences),
        has_zero_advantages=not all(sequence.adv for sequence in sequences),
        itinerary=step_plan.itineraries[ranks.rank()],
    )


def plan(sequences: list[Sequence], max_tokens: int, world_size: int, packing: Packing) -> trunk.StepPlan:
    """Gives all ranks equally many micro-batches, and about equally many tokens."""
    rows = []
    for sequence in sequences:
        tokens = sequence.prompt + sequence.response
        first_trained = len(sequence.prompt) if sequence.response else 0
        rows.append(trunk.row_of_text(tokens, first_trained, packing.mode, packing.rotary_group))
    size = trunk.MaxTokens(max_tokens)
    return trunk.plan_step(rows, packing.mode, size, world_size=world_size, keeping=packing.keeping)


def _padded(rows: list[list[int]] | list[list[float]], dtype: torch.dtype) -> Tensor:
    return pad_sequence([torch.tensor(row, dtype=dtype) for row in rows], batch_first=True).to(ranks.device())


def _support(sequences: list[Sequence]) -> tuple[Tensor, Tensor]:
    ids = [np.zeros(0, np.int32)]
    counts = []
    for sequence in sequences:
        of_each_token = sequence.support or []
        ids += of_each_token
        counts.append([0] * len(sequence.prompt) + list(map(len, of_each_token)))
    return torch.from_numpy(np.concatenate(ids)).to(ranks.device()), _padded(counts, torch.int32)


def _collate(sequences: list[Sequence], has_supports: bool) -> MicroBatch:
    return MicroBatch(
        ids=_padded([row.prompt + row.response for row in sequences], torch.long),
        mask=_padded([[0] * len(row.prompt) + [1] * len(row.response) for row in sequences], torch.bool),
        adv=_padded([[row.adv] for row in sequences], torch.float32),
        sampler_logp=_padded([[0.0] * len(row.prompt) + row.sampler_logp for row in sequences], torch.float32),
        support=_support(sequences) if has_supports else None,
    )
