"""`support` comes in two forms. Neither is copied or sorted here, since it may be as large as the logits."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import shapes
from ..primitives import eager_only
from ..shapes import shape

NONE = -1

# So many ids or logits are looked at in one go.
_PIECE_ON_A_CPU = 1 << 21
_PIECE_ON_A_GPU = 1 << 25

# Past this share of the vocabulary, a dense product and a mask win. A GPU multiplies faster, for its bandwidth.
_CPU_SHARE = 1 / 64
_GPU_SHARE = 1 / 256
_ALWAYS_FEW = 32


def _rows_in_a_piece(width: int, like: Tensor) -> int:
    piece = _PIECE_ON_A_CPU if like.is_cpu else _PIECE_ON_A_GPU
    return max(piece // max(width, 1), 1)


class Support(ABC):
    """Lists the ids that each token could have been. The tokens are laid end to end."""

    @abstractmethod
    def take(self, tokens: Tensor | slice) -> "Support": ...

    @abstractmethod
    def size(self) -> int:
        """Returns the number of its entries, repeats included."""

    @abstractmethod
    def pairs(self) -> tuple[Tensor, Tensor]:
        """Returns each entry's token, and its id."""

    @abstractmethod
    def table(self) -> Tensor:
        """Returns [tokens,K] ids, with NONE after each token's own."""

    def is_sparse(self, labels: Tensor, vocab: int) -> bool:
        share = _CPU_SHARE if labels.is_cpu else _GPU_SHARE
        return self.size() <= len(labels) * max(vocab * share, _ALWAYS_FEW)

    def outside(self, labels: Tensor, vocab: int, columns: range) -> Tensor:
        """Returns a [tokens,columns] mask, which is true where an id is neither in the support nor the label."""
        ids = self.table().long()
        if ids.is_cpu and ids.numel():
            check_ids(torch.stack(ids.aminmax()), vocab)

        # One more column on each side takes NONE, and the wild ids that a GPU has not refused.
        is_outside = torch.ones(len(labels), vocab + 2, dtype=torch.bool, device=labels.device)
        for inside in (ids, labels[:, None]):
            is_outside.scatter_(1, (inside + 1).clamp_(0, vocab + 1), False)
        return is_outside[:, 1 + columns.start : 1 + columns.stop]

    def restrict(self, logits: Tensor, labels: Tensor, vocab: int, start: int) -> None:
        """Sets the other ids' logits, of which the first is `start`'s, to -inf. A wild id makes its row NaN."""
        step = _rows_in_a_piece(vocab, logits)
        columns = range(start, start + logits.shape[1])
        for first in range(0, len(logits), step):
            rows = slice(first, first + step)
            part = self.take(rows)
            logits[rows].masked_fill_(part.outside(labels[rows], vocab, columns), -torch.inf)
            if not logits.is_cpu:
                logits[rows].masked_fill_(is_wild(part.table(), vocab).any(1, keepdim=True), torch.nan)


def is_wild(ids: Tensor, vocab: int) -> Tensor:
    return (ids < NONE) | (ids >= vocab)


def check_ids(ids: Tensor, vocab: int) -> None:
    wild = is_wild(ids, vocab)
    if wild.any():
        raise ValueError(f"support holds {ids[wild][0]}, but token ids must lie in [0, {vocab}), with -1 for none.")


@dataclasses.dataclass
class _Table(Support):
    ids: Tensor  # [all tokens,K]
    rows: Tensor

    def take(self, tokens: Tensor | slice) -> Support:
        return _Table(self.ids, self.rows[tokens])

    def _pieces(self) -> tuple[Tensor, ...]:
        return self.rows.split(_rows_in_a_piece(self.ids.shape[1], self.ids))

    def size(self) -> int:
        return int(sum(torch.count_nonzero(self.ids.index_select(0, rows).add_(1)) for rows in self._pieces()))

    def pairs(self) -> tuple[Tensor, Tensor]:
        tokens = []
        ids = []
        first = 0
        for rows in self._pieces():
            piece = self.ids.index_select(0, rows)
            where = (piece != NONE).nonzero(as_tuple=True)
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


def checked_support(support: SupportLike | None, name: str, labels: Tensor) -> Support | None:
    """Returns the support of the flattened `labels`. An error calls the argument of that shape `name`."""
    if support is None or isinstance(support, Support):
        return support
    return _read_table(support, name, labels) if isinstance(support, Tensor) else _read_pair(support, name, labels)


@eager_only
def _read_table(ids: Tensor, name: str, labels: Tensor) -> Support:
    _check_integers("support", ids, labels)
    if ids.shape[:-1] != labels.shape:
        raise ValueError(
            f"support is {shape(ids)} but {name} is {shape(labels)}; give it that shape and one more axis, "
            "or pass a pair (ids, counts)."
        )
    return _Table(ids.flatten(0, -2), torch.arange(labels.numel(), device=labels.device))


@eager_only
def _read_pair(support: tuple[Tensor, Tensor], name: str, labels: Tensor) -> Support:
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
    """Applies a support as a mask on a rank's columns of dense logits."""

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
        """Returns the softcap's derivative, from the logits that `apply` has left."""
        return (logits / self.softcap).square_().neg_().add_(1).clamp_(min=0) if self.softcap else None
