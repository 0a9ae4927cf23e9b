"""Which tokens of a [B,L] batch enter the trunk, and where. Index arithmetic on the CPU, with no model in sight."""

import enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import tree
from .tree import Tree

_WORTH_SHARING = 0.9  # of the padded tokens. With more distinct ones, selecting and spreading cost what they save.


class Mode(enum.Enum):
    FLAT = "one flat row, in which each distinct prefix runs once"
    SHARED = "padded rows, whose position-wise modules run each distinct prefix once"
    PADDED = "padded rows, less those with no advantage"
    WHOLE = "the batch as it is"

    @property
    def shares(self) -> bool:
        return self in (Mode.FLAT, Mode.SHARED)


class Rows(NamedTuple):
    """All [B,L]."""

    ids: Tensor
    attended: Tensor
    positions: Tensor | None  # None if only the model knows them

    def are_sequences(self, trained: Tensor) -> bool:
        """Whether padding can be moved: positions count the attended tokens, and the first of those is not trained."""
        if self.positions is None:
            return False
        count = self.attended.cumsum(1)
        if (trained & ~(self.attended & (count > 1))).any():
            return False
        offsets = self.positions - count
        first = offsets.gather(1, self.attended.byte().argmax(1, keepdim=True))
        return bool(((offsets == first) | ~self.attended).all())

    def keys(self) -> np.ndarray:
        """Two tokens enter the model alike if these are equal."""
        keys = self.ids.long().where(self.attended, self.ids + (1 << 31))
        return (keys if self.positions is None else keys + (self.positions.long() << 32)).numpy()


class Layout(NamedTuple):
    mode: Mode
    tokens: Tensor  # the trunk's input, as indices into the flattened batch
    attended: Tensor  # shaped alike
    scorers: Tensor  # for each trained token in the batch's order: which of `tokens`, flattened, predicts it
    copies: Tensor  # for each attended token that takes part: which of `tokens`, flattened, stands for it
    tree: Tree | None = None

    @property
    def size(self) -> int:
        """The tokens that the weights multiply."""
        return self.tokens.numel() if self.tree is None else len(self.tree.first)


def whole(attended: Tensor, trained: Tensor) -> Layout:
    tokens = torch.arange(attended.numel()).view(attended.shape)
    return Layout(Mode.WHOLE, tokens, attended, tokens[trained] - 1, tokens[attended])


def lean(rows: Rows, trained: Tensor, mode: Mode, aligned: bool, wanted: Tensor | None = None) -> Layout:
    """Each row up to the last token that is `wanted`, or that predicts a trained one. There must be one.

    `aligned` drops the padding before that, and a flat row needs it.
    """
    length, attended, is_trained = trained.shape[1], rows.attended.numpy(), trained.numpy()
    needed = np.roll(is_trained, -1, 1) if wanted is None else np.roll(is_trained, -1, 1) | wanted.numpy()
    kept, predicting = [], []
    for row in np.flatnonzero(needed.any(1)).tolist():
        end = length - needed[row, ::-1].argmax()
        columns = np.flatnonzero(attended[row, :end]) if aligned else np.arange(end)
        kept.append(row * length + columns)
        predicting.append(columns.searchsorted(np.flatnonzero(is_trained[row])) - 1)

    width = max(map(len, kept))
    tokens, present = np.empty((len(kept), width), np.int64), np.zeros((len(kept), width), bool)
    for row, own in enumerate(kept):
        tokens[row, : len(own)], tokens[row, len(own) :], present[row, : len(own)] = own, own[-1], attended.flat[own]
    scorers = np.concatenate([row * width + columns for row, columns in enumerate(predicting)])
    copies, grown = np.flatnonzero(present), None

    if mode.shares:
        keys = rows.keys().ravel()
        grown = tree.grow([keys[own] for own in kept])
        if mode is Mode.FLAT:
            tokens, present = tokens.take(grown.first)[None], np.ones((1, len(grown.first)), bool)
            scorers, copies = grown.node.take(scorers), grown.node.take(copies)
        elif len(grown.first) > _WORTH_SHARING * tokens.size:
            mode, grown = Mode.PADDED, None
    as_tensor = torch.from_numpy
    return Layout(mode, as_tensor(tokens), as_tensor(present), as_tensor(scorers), as_tensor(copies), grown)
