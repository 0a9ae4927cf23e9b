"""Cuts groups into mini-batches, one for each update, and this rank's share of each into micro-batches."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tepo_kernels import group_advantages

from ... import ranks
from ...recipes import Recipe
from ...responses import Group


class Sequence(NamedTuple):
    prompt: list[int]
    response: list[int]
    sampler_logp: list[float]
    adv: float

    @property
    def length(self) -> int:
        return len(self.prompt) + len(self.response)


# ZeRO hangs unless all ranks run as many backward passes. A rank that is short of work runs this.
_FILLER = Sequence([0, 0], [], [], 0.0)


@dataclasses.dataclass
class MicroBatch:
    """Padded on the right, where a causal model cannot see it: no attention mask is needed, and no position moves."""

    ids: Tensor  # [B,L]
    mask: Tensor  # [B,L], true on responses
    adv: Tensor  # [B,1], or [B,L] after rollout correction
    sampler_logp: Tensor  # [B,L]
    old_logp: Tensor | None = None
    ref_logp: Tensor | None = None


class MiniBatch(NamedTuple):
    parts: list[MicroBatch]
    num_tokens: int  # over all ranks
    num_sequences: int
    has_dead: bool  # some rank may hold a sequence with no advantage


def _sequences(groups: list[Group], recipe: Recipe) -> list[Sequence]:
    rewards = torch.tensor([group.scores for group in groups], dtype=torch.float64)
    if buffer := recipe.overlong_buffer:
        lengths = torch.tensor([[len(response.tokens) for response in group.responses] for group in groups])
        rewards -= (lengths - (recipe.max_response_tokens - buffer)).clamp(min=0) / buffer
    return [
        Sequence(group.prompt, response.tokens, response.sampler_logp, adv)
        for group, advs in zip(groups, group_advantages(rewards).tolist(), strict=True)
        for response, adv in zip(group.responses, advs, strict=True)
    ]


def _packed_tokens(sequences: list[Sequence]) -> int:
    """What the trunk runs: each prompt once, and each response but for its last token."""
    return sum(map(len, {tuple(s.prompt) for s in sequences})) + sum(len(s.response) - 1 for s in sequences)


def _padded_tokens(sequences: list[Sequence]) -> int:
    return len(sequences) * max(sequence.length for sequence in sequences)


def _filled(sequences: list[Sequence], fits: Callable[[list[Sequence]], bool]) -> list[list[Sequence]]:
    parts: list[list[Sequence]] = []
    for sequence in sequences:
        if not parts or not fits([*parts[-1], sequence]):
            parts.append([])
        parts[-1].append(sequence)
    return parts


def _pieces(sequences: list[Sequence], limit: float) -> list[list[Sequence]]:
    """The sequences of each prompt, cut only where they pass the limit."""
    groups: dict[tuple[int, ...], list[Sequence]] = {}
    for sequence in sequences:
        groups.setdefault(tuple(sequence.prompt), []).append(sequence)
    return [piece for group in groups.values() for piece in _filled(group, lambda p: _packed_tokens(p) <= limit)]


def _balanced(pieces: list[list[Sequence]], hands: int) -> list[list[list[Sequence]]]:
    """Largest first, each piece goes to the rank with the fewest tokens."""
    shares: list[list[list[Sequence]]] = [[] for _ in range(hands)]
    loads = [0] * hands
    for piece in sorted(pieces, key=_packed_tokens, reverse=True):
        rank = loads.index(min(loads))
        loads[rank] += _packed_tokens(piece)
        shares[rank].append(piece)
    return shares


def _deal_packed(sequences: list[Sequence], budget: int, hands: int) -> list[list[list[Sequence]]]:
    """Cutting a group repeats its prompt, which pays only if the busiest rank gains more."""
    even = _packed_tokens(sequences) / hands
    choices = [_balanced(_pieces(sequences, min(budget, limit)), hands) for limit in (budget, even, even / 4)]
    shares = []
    for pieces in min(choices, key=lambda choice: max(sum(map(_packed_tokens, share)) for share in choice)):
        parts: list[list[Sequence]] = []
        for piece in pieces:
            if (part := next((part for part in parts if _packed_tokens(part + piece) <= budget), None)) is None:
                parts.append(part := [])
            part += piece
        shares.append(parts)
    return shares


def deal(sequences: list[Sequence], budget: int, hands: int, packed: bool = False) -> list[list[list[Sequence]]]:
    """For each rank, equally many micro-batches, of about as many tokens in all."""
    if packed:
        shares = _deal_packed(sequences, budget, hands)
    else:
        alone = _balanced([[sequence] for sequence in sequences], hands)
        shares = [_filled([s for (s,) in share], lambda part: _padded_tokens(part) <= budget) for share in alone]
    return [share + [[_FILLER]] * (max(map(len, shares)) - len(share)) for share in shares]


def _collate(sequences: list[Sequence]) -> MicroBatch:
    def padded(rows: list[list[int]] | list[list[float]], dtype: torch.dtype) -> Tensor:
        return pad_sequence([torch.tensor(row, dtype=dtype) for row in rows], batch_first=True).to(ranks.device())

    return MicroBatch(
        padded([s.prompt + s.response for s in sequences], torch.long),
        padded([[0] * len(s.prompt) + [1] * len(s.response) for s in sequences], torch.bool),
        padded([[s.adv] for s in sequences], torch.float32),
        padded([[0.0] * len(s.prompt) + s.sampler_logp for s in sequences], torch.float32),
    )


def cut(groups: list[Group], recipe: Recipe, packed: bool = False) -> list[MiniBatch]:
    """A short rollout gives fewer updates, of even size. `packed` says that the trunk will see no padding."""
    count = -(-len(groups) // recipe.minibatch_prompts)
    batches = []
    for first in range(count):
        sequences = _sequences(groups[first::count], recipe)
        mine = deal(sequences, recipe.microbatch_tokens, ranks.count(), packed)[ranks.rank()]
        tokens, has_dead = sum(len(s.response) for s in sequences), not all(s.adv for s in sequences)
        batches.append(MiniBatch(list(map(_collate, mine)), tokens, len(sequences), has_dead))
    return batches
