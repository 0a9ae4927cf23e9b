"""Cuts groups into mini-batches, one for each update, and this rank's share of each into micro-batches."""

import dataclasses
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
    prompt: list[int]
    response: list[int]
    sampler_logp: list[float]
    adv: float
    support: list[np.ndarray] | None = None


# ZeRO hangs unless all ranks run as many backward passes. A rank that is short of work runs this.
_FILLER = Sequence([0, 0], [], [], 0.0)


@dataclasses.dataclass
class MicroBatch:
    """Padded on the right, where a causal model cannot see it: no attention mask is needed, and no position moves."""

    ids: Tensor  # [B,L]
    mask: Tensor  # [B,L], true on responses
    adv: Tensor  # [B,1], or [B,L] after rollout correction
    sampler_logp: Tensor  # [B,L]
    support: tuple[Tensor, Tensor] | None  # all ids, and [B,L] counts
    old_logp: Tensor | None = None
    ref_logp: Tensor | None = None


class MiniBatch(NamedTuple):
    parts: list[MicroBatch]
    num_tokens: int  # over all ranks
    num_sequences: int
    has_zero_advantages: bool  # on any rank
    itinerary: trunk.Itinerary

    def with_stops(self) -> Iterator[tuple[MicroBatch, trunk.Stop | None]]:
        """Yields the micro-batches in the order in which they share most. Without a graph that is the opposite one."""
        parts, itinerary = self.parts, self.itinerary
        if not torch.is_grad_enabled():
            parts, itinerary = parts[::-1], itinerary.backwards(len(parts))
        return trunk.with_stops(parts, itinerary)


def _sequences(groups: list[Group], recipe: Recipe) -> list[Sequence]:
    rewards = torch.tensor([group.scores for group in groups], dtype=torch.float64)
    if buffer := recipe.overlong_buffer:
        lengths = torch.tensor([[len(response.tokens) for response in group.responses] for group in groups])
        rewards -= (lengths - (recipe.max_response_tokens - buffer)).clamp(min=0) / buffer
    advantages = torch.zeros_like(rewards)  # which a response keeps if no reward applies to it
    for own, scores, scored in zip(advantages, rewards, ~rewards.isnan(), strict=True):
        own[scored] = group_advantages(scores[scored][None])[0]
    return [
        Sequence(group.prompt, response.tokens, response.sampler_logp, adv, response.support)
        for group, advs in zip(groups, advantages.tolist(), strict=True)
        for response, adv in zip(group.responses, advs, strict=True)
    ]


class Packing(NamedTuple):
    """Says how the model can be packed. It is the same on all ranks, since each plans for all."""

    mode: trunk.Mode
    rotary_group: Callable[[int], int] = lambda length: 0  # Rows of different groups share nothing.
    keeping: trunk.Keeping | None = None


def plan(sequences: list[Sequence], max_tokens: int, world_size: int, packing: Packing) -> trunk.StepPlan:
    """All ranks get equally many micro-batches, and about equally many tokens."""
    rows = []
    for sequence in sequences:
        tokens = sequence.prompt + sequence.response
        first_trained = len(sequence.prompt) if sequence.response else 0
        rows.append(trunk.row_of_text(tokens, first_trained, packing.mode, packing.rotary_group))
    size = trunk.MaxTokens(max_tokens)
    return trunk.plan_step(rows, packing.mode, size, world_size=world_size, keeping=packing.keeping)


def _collate(sequences: list[Sequence], truncated: bool) -> MicroBatch:
    def padded(rows: list[list[int]] | list[list[float]], dtype: torch.dtype) -> Tensor:
        return pad_sequence([torch.tensor(row, dtype=dtype) for row in rows], batch_first=True).to(ranks.device())

    support = None
    if truncated:
        ids = np.concatenate([np.zeros(0, np.int32), *(ids for s in sequences for ids in s.support or ())])
        counts = padded([[0] * len(s.prompt) + [len(ids) for ids in s.support or ()] for s in sequences], torch.int32)
        support = torch.from_numpy(ids).to(ranks.device()), counts
    return MicroBatch(
        padded([s.prompt + s.response for s in sequences], torch.long),
        padded([[0] * len(s.prompt) + [1] * len(s.response) for s in sequences], torch.bool),
        padded([[s.adv] for s in sequences], torch.float32),
        padded([[0.0] * len(s.prompt) + s.sampler_logp for s in sequences], torch.float32),
        support,
    )


def cut(groups: list[Group], recipe: Recipe, packing: Packing) -> list[MiniBatch]:
    """A short rollout gives fewer updates, of even size."""
    count = -(-len(groups) // recipe.minibatch_prompts)
    batches = []
    for first in range(count):
        sequences = _sequences(groups[first::count], recipe)
        step = plan(sequences, recipe.microbatch_tokens, ranks.count(), packing)
        mine = [[sequences[row] for row in part] or [_FILLER] for part in step.microbatches[ranks.rank()]]
        tokens = sum(len(s.response) for s in sequences)
        has_zero_advantages = not all(s.adv for s in sequences)
        parts = [_collate(part, any(s.support for s in sequences)) for part in mine]
        batches.append(MiniBatch(parts, tokens, len(sequences), has_zero_advantages, step.itineraries[ranks.rank()]))
    return batches
