"""A layout says which tokens of a [B,L] batch enter the model, and where they stand in its input."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import tree
from .mode import Mode
from .tree import Tree

# If more than this share of the padded tokens is distinct, selecting and spreading them costs what it saves.
WORTH_SHARING = 0.9


class Rows(NamedTuple):
    """These are a batch's inputs to the model. All are [B,L] and on the CPU."""

    ids: Tensor
    attended: Tensor
    positions: Tensor | None  # None if only the model knows them
    rotary_groups: list[int] | None = None  # one for each row; rows of different groups share nothing

    def positions_count_tokens(self) -> bool:
        """Says whether the positions of each row's attended tokens rise by one, which a flat row requires."""
        if self.positions is None:
            return False
        offsets = self.positions - self.attended.cumsum(1)
        first_column = self.attended.byte().argmax(1, keepdim=True)
        keeps_its_offset = offsets == offsets.gather(1, first_column)
        return bool((keeps_its_offset | ~self.attended).all())

    def padding_predicts(self, scored: Tensor) -> bool:
        """Says whether the model's padded pass predicts some scored token from the state of padding."""
        return bool((scored[:, 1:] & ~self.attended[:, :-1]).any())

    def keys(self) -> np.ndarray:
        """Returns a number for each token. Two tokens enter the model alike if their numbers are equal."""
        keys = self.ids.long()
        keys = keys.where(self.attended, keys + (1 << 31))
        if self.positions is not None:
            keys = keys + (self.positions.long() << 32)
        return keys.numpy()


class Layout(NamedTuple):
    """`predictors` and `places` are indices into the model's flattened input."""

    mode: Mode
    tokens: Tensor  # the model's input, as indices into the flattened batch
    attended: Tensor  # the model's attention mask, which has the same shape
    predictors: Tensor  # for each scored token, in the batch's order: the input token that predicts it
    places: Tensor  # for each attended token that takes part: the input token that stands for it
    tree: Tree | None = None  # if prefixes are shared
    borrowed: int = 0  # So many of the tree's first tokens are kept from an earlier pass, and are not in the input.
    rows_in_the_tree: dict[int, int] | None = None  # of a flat row, by the batch's rows

    @property
    def tokens_run(self) -> int:
        """This is the number of tokens that the model's weights multiply."""
        return self.tokens.numel() if self.tree is None else len(self.tree.first) - self.borrowed


def whole(attended: Tensor, scored: Tensor) -> Layout:
    """Returns the layout that leaves the batch as it is."""
    tokens = torch.arange(attended.numel(), device="cpu").view(attended.shape)
    return Layout(Mode.WHOLE, tokens, attended, predictors=tokens[scored] - 1, places=tokens[attended])


def packed(
    rows: Rows,
    scored: Tensor,
    mode: Mode,
    drop_padding: bool,
    also_needed: Tensor | None = None,
    borrowed: Mapping[int, int] | None = None,
) -> Layout:
    """Returns a layout that cuts each row after its last needed token, and leaves out the rows that have none.

    A token is needed if it predicts a scored one, or if `also_needed` marks it. At least one token must be needed.
    With `drop_padding`, the padding before that token goes too, which a flat row requires. A scored token that then has
    nothing before it is predicted by the padding in the column before it, which runs as a row of one token.

    `borrowed` says how many leading tokens some rows take from one kept prefix. Only a flat row leaves those out.
    """
    batch_width = scored.shape[1]
    attended = rows.attended.numpy()
    is_scored = scored.numpy()
    needed = np.roll(is_scored, -1, 1)
    if also_needed is not None:
        needed |= also_needed.numpy()

    kept = []  # for each row that runs: its tokens, as indices into the flattened batch
    predicting = []  # for each row that runs: which of those tokens predict a scored one
    index_of_row = {}  # into those two lists
    for row in np.flatnonzero(needed.any(1)).tolist():
        stop = batch_width - needed[row, ::-1].argmax()
        columns = np.flatnonzero(attended[row, :stop]) if drop_padding else np.arange(stop)
        scored_columns = np.flatnonzero(is_scored[row])
        predictors = columns.searchsorted(scored_columns) - 1
        for column in scored_columns[predictors < 0].tolist():
            kept.append(np.array([row * batch_width + column - 1]))
            predicting.append(np.zeros(1, np.int64))
        if len(columns):
            index_of_row[row] = len(kept)
            kept.append(row * batch_width + columns)
            predicting.append(predictors[predictors >= 0])

    padded_rows = functools.partial(_padded_on_the_right, kept, predicting, attended, drop_padding)
    own_rows = list(range(len(kept)))
    if not mode.shares_prefixes:
        return padded_rows(own_rows)

    all_keys = rows.keys().ravel()
    keys = [all_keys[tokens] for tokens in kept]
    if rows.rotary_groups is not None:
        keys = tree.kept_apart(keys, [rows.rotary_groups[tokens[0] // batch_width] for tokens in kept])
    if mode is Mode.FLAT:
        lengths = {index_of_row[row]: length for row, length in (borrowed or {}).items() if row in index_of_row}
        prefix_tree = tree.grow(tree.with_the_borrowed_first(keys, lengths))
        flat = _flattened(padded_rows(own_rows), prefix_tree, max(lengths.values(), default=0))
        return flat._replace(rows_in_the_tree=index_of_row)

    hosts = tree.hosts(keys)
    padded = padded_rows(hosts)
    prefix_tree = tree.grow([keys[row] for row in sorted(set(hosts))])
    if len(prefix_tree.first) > WORTH_SHARING * padded.tokens_run:
        return padded
    return padded._replace(mode=Mode.SHARED, tree=prefix_tree)


def _padded_on_the_right(
    kept: list[np.ndarray], predicting: list[np.ndarray], attended: np.ndarray, drop_padding: bool, hosts: list[int]
) -> Layout:
    """Each row reads its results from the start of its host, which is itself or a longer row. Only hosts run."""
    input_row_of = {host: input_row for input_row, host in enumerate(sorted(set(hosts)))}
    width = max(map(len, kept))
    tokens = np.empty((len(input_row_of), width), np.int64)
    mask = np.zeros(tokens.shape, bool)
    flat_attended = attended.ravel()
    for host, input_row in input_row_of.items():
        length = len(kept[host])
        tokens[input_row, :length] = kept[host]
        tokens[input_row, length:] = kept[host][-1]
        mask[input_row, :length] = drop_padding or flat_attended[kept[host]]

    predictors = []
    places = []
    for row, host in enumerate(hosts):
        input_row = input_row_of[host]
        predictors.append(input_row * width + predicting[row])
        places.append(input_row * width + np.flatnonzero(flat_attended[kept[row]]))
    return Layout(
        Mode.PADDED,
        tokens=torch.from_numpy(tokens),
        attended=torch.from_numpy(mask),
        predictors=torch.from_numpy(np.concatenate(predictors)),
        places=torch.from_numpy(np.concatenate(places)),
    )


def _flattened(padded: Layout, prefix_tree: Tree, borrowed: int) -> Layout:
    tokens = torch.from_numpy(padded.tokens.numpy().take(prefix_tree.first[borrowed:])[None])
    return Layout(
        Mode.FLAT,
        tokens=tokens,
        attended=torch.ones_like(tokens, dtype=torch.bool),
        predictors=torch.from_numpy(prefix_tree.node.take(padded.predictors.numpy()) - borrowed),
        places=torch.from_numpy(prefix_tree.node.take(padded.places.numpy()) - borrowed),
        tree=prefix_tree,
        borrowed=borrowed,
    )
