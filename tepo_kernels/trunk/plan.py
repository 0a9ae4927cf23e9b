"""Which tokens of a [B,L] batch enter the trunk, and where. Index arithmetic on the CPU, with no model in sight."""

from typing import NamedTuple

import torch
from torch import Tensor

# Segments share an attention call while they are at least this share of its longest, or within so many tokens of it.
BUCKET_SHARE, BUCKET_SLACK = 0.75, 32


class Bucket(NamedTuple):
    """One attention call. Each segment is padded on the right, where causal attention cannot see it."""

    segments: int
    width: int  # keys of each
    skipped: int  # leading keys that have no query, since they lie in every segment's shared prompt


class Attention(NamedTuple):
    buckets: list[Bucket]
    keys: Tensor  # the flat token in each slot of each bucket
    queries: Tensor
    results: Tensor  # for each flat token, the query that gives its result


class Plan(NamedTuple):
    tokens: Tensor  # the trunk's input, as indices into the flattened batch
    attended: Tensor  # shaped alike
    scorers: Tensor  # for each trained token in the batch's order: which of `tokens`, flattened, predicts it
    attention: Attention | None = None  # None: the rows are whole sequences, for the model's own attention


class _Segment(NamedTuple):
    """A run of the flat row, and the shared prompt that it also attends to."""

    start: int
    length: int
    prompt_start: int = 0
    prompt_length: int = 0

    @property
    def width(self) -> int:
        return self.prompt_length + self.length

    @property
    def mostly_prompt(self) -> bool:
        return self.prompt_length >= self.length

    def token(self, column: Tensor) -> Tensor:
        """Padding repeats the segment's last token, so that not even a NaN crosses from another."""
        own = self.start + (column - self.prompt_length).clamp(max=self.length - 1)
        return torch.where(column < self.prompt_length, self.prompt_start + column, own)


def is_regular(attended: Tensor, trained: Tensor, positions: Tensor | None) -> bool:
    """Whether each row is one sequence: it trains attended tokens after the first, and its positions count them."""
    count = attended.cumsum(1)
    if (trained & ~(attended & (count > 1))).any():
        return False
    if positions is None or not attended.numel():
        return True
    offsets = positions - count
    return bool(((offsets == offsets.gather(1, attended.byte().argmax(1, keepdim=True))) | ~attended).all())


def whole(attended: Tensor, trained: Tensor) -> Plan:
    """The batch as it came."""
    tokens = torch.arange(attended.numel()).view(attended.shape)
    return Plan(tokens, attended, tokens[trained] - 1)


def trimmed(attended: Tensor, trained: Tensor, aligned: bool) -> Plan:
    """Rows that train something, up to the last token that any needs. `aligned` moves all padding to the right."""
    tokens = torch.arange(attended.numel()).view(attended.shape)
    if aligned:
        tokens = tokens.gather(1, attended.logical_not().argsort(dim=1, stable=True))
    tokens = tokens[trained.any(1)]
    rows, columns = trained.flatten()[tokens].nonzero(as_tuple=True)
    tokens = tokens[:, : int(columns.max())]
    return Plan(tokens, attended.flatten()[tokens], rows * tokens.shape[1] + columns - 1)


def packed(ids: Tensor, attended: Tensor, trained: Tensor, positions: Tensor) -> Plan:
    """One flat row of regular sequences: a prompt, each of its responses less the last token, the next prompt."""
    groups: dict[tuple[int, ...], list[int]] = {}
    sequences: dict[int, tuple[Tensor, Tensor]] = {}  # a row's needed tokens, and which of those predict
    for row in trained.any(1).nonzero()[:, 0].tolist():
        columns = attended[row].nonzero()[:, 0]
        predicting = trained[row, columns].nonzero()[:, 0] - 1
        sequences[row] = row * ids.shape[1] + columns[: predicting[-1] + 1], predicting
        prompt_ids = ids[row, columns[: predicting[0] + 1]]
        groups.setdefault((int(positions[row, columns[0]]), *prompt_ids.tolist()), []).append(row)

    runs: list[Tensor] = []
    segments: list[_Segment] = []

    def add(tokens: Tensor, prompt: _Segment) -> _Segment:
        start = segments[-1].start + segments[-1].length if segments else 0
        segment = _Segment(start, len(tokens), prompt.start, prompt.length)
        runs.append(tokens)
        segments.extend([segment] if len(tokens) else [])
        return segment

    scorers = {}
    for rows in groups.values():
        tokens, predicting = sequences[rows[0]]
        prompt = add(tokens[: predicting[0] + 1 if len(rows) > 1 else 0], _Segment(0, 0))
        for row in rows:
            tokens, predicting = sequences[row]
            scorers[row] = add(tokens[prompt.length :], prompt).token(predicting)
    flat = torch.cat(runs)[None]
    in_order = torch.cat([scorers[row] for row in sequences])
    return Plan(flat, torch.ones_like(flat, dtype=torch.bool), in_order, _attention(segments))


def _attention(segments: list[_Segment]) -> Attention:
    calls: list[list[_Segment]] = []
    for segment in sorted(segments, key=lambda segment: (segment.mostly_prompt, -segment.width)):
        first = calls[-1][0] if calls else None
        alike = first and segment.width >= min(BUCKET_SHARE * first.width, first.width - BUCKET_SLACK)
        if not (first and alike and first.mostly_prompt == segment.mostly_prompt):
            calls.append([])
        calls[-1].append(segment)

    buckets, keys, queries = [], [], []
    results, slots = torch.empty(sum(segment.length for segment in segments), dtype=torch.long), 0
    for call in calls:
        # A short prompt keeps its queries: plain causal attention needs no mask on any device.
        skipped = min(segment.prompt_length for segment in call) if call[0].mostly_prompt else 0
        buckets.append(Bucket(len(call), call[0].width, skipped))
        columns = torch.arange(call[0].width)
        for segment in call:
            keys.append(segment.token(columns))
            queries.append(keys[-1][skipped:])
            own = columns[segment.prompt_length : segment.width]
            results[segment.start : segment.start + segment.length] = slots - skipped + own
            slots += len(queries[-1])
    return Attention(buckets, torch.cat(keys), torch.cat(queries), results)
