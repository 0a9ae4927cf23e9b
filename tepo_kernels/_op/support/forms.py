"""The two forms of `support`. Neither is copied or sorted here, since it may be as large as the logits."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import shapes
from ..shapes import shape

NONE = -1
_PIECE = 1 << 21  # ids or logits that are looked at in one go; on a GPU, 16 times as many
# Past this share of the vocabulary, a dense product and a mask win. A GPU multiplies faster, for its bandwidth.
_CPU_SHARE, _GPU_SHARE, _ALWAYS_FEW = 1 / 64, 1 / 256, 32


class Support(ABC):
    """Of tokens that are laid end to end."""

    @abstractmethod
    def take(self, tokens: Tensor | slice) -> "Support": ...

    @abstractmethod
    def size(self) -> int:
        """With repeats."""

    @abstractmethod
    def pairs(self) -> tuple[Tensor, Tensor]:
        """For each entry, its token and its id."""

    @abstractmethod
    def table(self) -> Tensor:
        """[tokens,K]."""

    def is_sparse(self, labels: Tensor, vocab: int) -> bool:
        return self.size() <= len(labels) * max(vocab * (_CPU_SHARE if labels.is_cpu else _GPU_SHARE), _ALWAYS_FEW)

    def outside(self, labels: Tensor, vocab: int, columns: range) -> Tensor:
        """[tokens,columns]: true where an id is neither in the support nor the label."""
        ids = self.table().long()
        if ids.is_cpu and ids.numel():
            check_ids(torch.stack(ids.aminmax()), vocab)
        found = torch.ones(len(labels), vocab + 2, dtype=torch.bool, device=labels.device)
        for part in (ids, labels[:, None]):
            found.scatter_(1, (part + 1 if ids.is_cpu else (part + 1).clamp(0, vocab + 1)), False)
        return found[:, 1 + columns.start : 1 + columns.stop]

    def restrict(self, logits: Tensor, labels: Tensor, vocab: int, start: int) -> None:
        """Sets the other ids' logits, of which the first is `start`'s, to -inf. A wild id makes its row NaN."""
        step, columns = max(_PIECE * (1 if logits.is_cpu else 16) // vocab, 1), range(start, start + logits.shape[1])
        for rows in (slice(first, first + step) for first in range(0, len(logits), step)):
            part = self.take(rows)
            logits[rows].masked_fill_(part.outside(labels[rows], vocab, columns), -torch.inf)
            if not logits.is_cpu:
                logits[rows].masked_fill_(is_wild(part.table(), vocab).any(1, keepdim=True), torch.nan)


def is_wild(ids: Tensor, vocab: int) -> Tensor:
    return (ids < NONE) | (ids >= vocab)


def check_ids(ids: Tensor, vocab: int) -> None:
    if (wild := is_wild(ids, vocab)).any():
        raise ValueError(f"support holds {ids[wild][0]}, but token ids must lie in [0, {vocab}), with -1 for none.")


@dataclasses.dataclass
class _Table(Support):
    ids: Tensor  # [all tokens,K]
    rows: Tensor

    def take(self, tokens: Tensor | slice) -> Support:
        return _Table(self.ids, self.rows[tokens])

    def _pieces(self) -> tuple[Tensor, ...]:
        return self.rows.split(max(_PIECE * (1 if self.ids.is_cpu else 16) // max(self.ids.shape[1], 1), 1))

    def size(self) -> int:
        return int(sum(torch.count_nonzero(self.ids.index_select(0, rows).add_(1)) for rows in self._pieces()))

    def pairs(self) -> tuple[Tensor, Tensor]:
        tokens, ids, first = [], [], 0
        for rows in self._pieces():
            where = ((piece := self.ids.index_select(0, rows)) != NONE).nonzero(as_tuple=True)
            tokens.append(first + where[0])
            ids.append(piece[where].long())
            first += len(rows)
        return torch.cat(tokens), torch.cat(ids)

    def table(self) -> Tensor:
        return self.ids.index_select(0, self.rows)


@dataclasses.dataclass
class _Ragged(Support):
    ids: Tensor  # of all tokens, in one row
    starts: Tensor
    counts: Tensor
    largest_count: int  # of all tokens, and not only of those that were taken

    def take(self, tokens: Tensor | slice) -> Support:
        return _Ragged(self.ids, self.starts[tokens], self.counts[tokens], self.largest_count)

    def size(self) -> int:
        return int(self.counts.sum())

    def pairs(self) -> tuple[Tensor, Tensor]:
        tokens = torch.repeat_interleave(self.counts)
        shift = self.starts - (self.counts.cumsum(0) - self.counts)
        return tokens, self.ids[shift[tokens] + torch.arange(len(tokens), device=tokens.device)].long()

    def table(self) -> Tensor:
        width = int(self.counts.max()) if self.counts.is_cpu else self.largest_count  # A GPU is not asked again.
        columns = torch.arange(width, device=self.ids.device)
        places = (self.starts[:, None] + columns).clamp_(max=len(self.ids) - 1)
        return self.ids[places].where(columns < self.counts[:, None], NONE)


SupportLike = Tensor | tuple[Tensor, Tensor] | Support


def _check_integers(name: str, value: Any, like: Tensor) -> None:
    shapes.check_tensor(name, value, like.device)
    if value.dtype not in (torch.int64, torch.int32):
        raise TypeError(f"{name} is {value.dtype}, but must hold integers of 32 or 64 bits; convert it with .long().")


def read(support: SupportLike, name: str, labels: Tensor) -> Support:
    """For the flattened `labels`, or whichever argument of that shape is called `name`."""
    if isinstance(support, Support):
        return support
    if isinstance(support, Tensor):
        _check_integers("support", support, labels)
        if support.shape[:-1] != labels.shape:
            raise ValueError(
                f"support is {shape(support)} but {name} is {shape(labels)}; give it that shape and one more axis, "
                "or pass a pair (ids, counts)."
            )
        return _Table(support.flatten(0, -2), torch.arange(labels.numel(), device=labels.device))
    if not isinstance(support, tuple | list) or len(support) != 2:
        raise TypeError(f"support is a {type(support).__name__}, but must be a tensor or a pair (ids, counts).")
    ids, counts = support
    _check_integers("support's ids", ids, labels)
    _check_integers("support's counts", counts, labels)
    shapes.check_like("support's counts", counts, name, labels)
    counts = counts.flatten().long()
    with_a_zero = torch.nn.functional.pad(counts, (0, 1))  # There may be no token.
    smallest, largest, total = torch.stack([*with_a_zero.aminmax(), counts.sum()]).tolist()
    if smallest < 0:
        raise ValueError(f"support's counts holds {smallest}, but none may be negative.")
    if ids.shape != (total,):
        raise ValueError(f"support's ids is {shape(ids)}, but its counts add up to {total}; pass all ids in one row.")
    return _Ragged(ids, counts.cumsum(0) - counts, counts, largest)


class Restriction(NamedTuple):
    """A support as a mask on a rank's columns of dense logits."""

    support: Support
    labels: Tensor
    vocab: int
    start: int
    softcap: float  # is applied first, since it would make -inf finite

    def apply(self, logits: Tensor, tokens: Tensor | slice) -> None:
        if self.softcap:
            logits.div_(self.softcap).tanh_().mul_(self.softcap)
        self.support.take(tokens).restrict(logits, self.labels[tokens], self.vocab, self.start)

    def slope(self, logits: Tensor) -> Tensor | None:
        """Of the softcap, from what `apply` left."""
        return (logits / self.softcap).square_().neg_().add_(1).clamp_(min=0) if self.softcap else None
