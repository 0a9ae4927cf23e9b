"""What a back end is: the primitives that fill tensors their caller has checked and allocated."""

import enum
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

IGNORE = -100  # the label of a masked row
NO_ID = -1  # among a row's chosen ids

# The last axis of a row's statistics. softmax(z)_v = exp((capped_v - TOP) / temperature - LOG_TOTAL), and MISS is
# 1 - softmax(z)_label. All are 0 for a masked row, and NaN for a label outside the vocabulary.
LOGP, ENTROPY, TOP, LOG_TOTAL, MISS = range(5)
NUM_STATS = 5

# The first axis of the sequence terms. LOSS is not yet divided by N; CLIPPED counts tokens.
LOSS, TOKENS, CLIPPED, RATIO = range(4)
NUM_TERMS = 4


class Rows(NamedTuple):
    logits: Tensor  # [B,T,V], any batch and row strides, last axis contiguous
    labels: Tensor  # [B,T] int64, contiguous
    temperature: float
    softcap: float  # 0 when off


class Chosen(NamedTuple):
    """Holds the ids whose log-probs are wanted. Both tensors are [B,T,K], and contiguous."""

    ids: Tensor  # int64, with NO_ID for none
    logits: Tensor  # at those ids, before the softcap, and in the dtype of the statistics
    first_id: int  # the id of the logits' first column, which is not 0 if the vocabulary is split


class ChosenGradient(NamedTuple):
    """All of these are contiguous."""

    stats: Tensor  # [B,T,5]
    logp: Tensor  # [B,T,K]
    own: Tensor  # [B,T,K]: the upstream gradient of each entry's id, summed over the entries that repeat it
    others: Tensor  # [B,T,K]: that of all other ids of its row
    dentropy: Tensor | None  # [B,T]


class Kind(enum.IntEnum):
    """With p for the model and q for the target, these are KL(p || q), KL(q || p), and a mixture of such terms."""

    REVERSE_KL = 0
    FORWARD_KL = 1
    JSD = 2


class Pairs(NamedTuple):
    """Holds the rows of a divergence. Both sides are [B,T,V] in one dtype, and may have any batch and row strides."""

    logits: Tensor
    target_logits: Tensor
    mask: Tensor  # [B,T] bool, contiguous
    kind: int  # a `Kind`
    beta: float  # the target's share of a JSD's mixture
    temperature: float
    softcap: float  # 0 when off
    target_softcap: float
    target_scale: float  # multiplies the target's logits, after their softcap


class PairStats(NamedTuple):
    """Names the last axis of a pair's statistics, which are all 0 for a masked row.

    A token's *weight* is exp((logit - top) / temperature). Its *gap* is (logit - top) - (target logit - target top).
    """

    divergence: Tensor
    entropy: Tensor  # of the model
    top: Tensor  # the largest logit, after the softcap
    target_top: Tensor
    target_at_top: Tensor  # the target's logit for the model's likeliest token
    total: Tensor  # the sum of the weights
    target_total: Tensor
    excess: Tensor  # total - target_total, summed token by token so that it keeps its digits

    # For the reverse KL, this sums the model's weights times each gap less that of its likeliest token. For a JSD,
    # log(p / m) takes the gap's place. For the forward KL, it sums the target's weights times the gaps.
    weighted_gap: Tensor
    weighted_logit: Tensor  # the sum of the weights times (logit - top)


NUM_PAIR_STATS = len(PairStats._fields)
DIVERGENCE = PairStats._fields.index("divergence")
PAIR_ENTROPY = PairStats._fields.index("entropy")


class Sequences(NamedTuple):
    logp: Tensor  # [tokens], contiguous like the rest
    old_logp: Tensor  # [tokens]
    adv: Tensor  # [tokens] or [B]
    mask: Tensor  # [tokens] bool
    offsets: Tensor  # [B+1] int64
    adv_per_token: bool
    low: float  # the clip range of the ratio
    high: float


class Segments(NamedTuple):
    """Runs of entries, each of which is summed into one row. All are [segments] int64, and contiguous."""

    begins: Tensor
    counts: Tensor
    rows: Tensor


class Backend(ABC):
    dtypes: tuple[torch.dtype, ...] = (torch.bfloat16, torch.float16, torch.float32)

    @abstractmethod
    def runs_on(self, device: torch.device) -> bool: ...

    def prepare(self, buffer: Tensor) -> Tensor:
        """Ready a new, dense tensor the size of the logits for its first write."""
        return buffer

    @abstractmethod
    def row_stats(self, rows: Rows, entropy: bool, stats: Tensor) -> None:
        """Read each unmasked row once, and fill `stats` [B,T,5]. ENTROPY means nothing unless asked for."""

    @abstractmethod
    def sequence_terms(self, sequences: Sequences, coef: Tensor, terms: Tensor) -> None:
        """Fill `coef` [tokens] with N * dloss/dlogp and `terms` [4,B], summing in a fixed order."""

    @abstractmethod
    def row_gradient(self, rows: Rows, stats: Tensor, dlogp: Tensor, dentropy: Tensor | None, out: Tensor) -> None:
        """Write dloss/dlogits to `out`, which may be the logits. Dead and masked rows are zeroed without a read."""

    @abstractmethod
    def pick(self, rows: Rows, chosen: Chosen) -> None:
        """Fill `chosen.logits`, with -inf where the rows have no such column, and write each row's label.

        The label is the column of the first of the largest chosen logits. A row that has none keeps its label.
        """

    @abstractmethod
    def chosen_gradient(self, rows: Rows, chosen: Chosen, grad: ChosenGradient, out: Tensor) -> None:
        """Write the chosen columns of `out`, and no others. The rows' own logits are not read."""

    @abstractmethod
    def pair_stats(self, pairs: Pairs, entropy: bool, stats: Tensor) -> None:
        """Read both sides of each unmasked row once, and fill `stats`. The entropy means nothing unless asked for."""

    @abstractmethod
    def mixture_stats(self, pairs: Pairs, stats: Tensor) -> None:
        """Read them again for a JSD, and write its divergence and weighted gap. Both add up over the columns."""

    @abstractmethod
    def pair_gradient(
        self, pairs: Pairs, stats: Tensor, ddivergence: Tensor, dentropy: Tensor | None, out: Tensor
    ) -> None:
        """Write the gradient of the model's logits to `out`, which may be those logits."""

    @abstractmethod
    def dots(self, a: Tensor, a_rows: Tensor, b: Tensor, b_rows: Tensor, out: Tensor) -> None:
        """Fill `out` [pairs] with `a[a_rows] . b[b_rows]`. The matrices have one dtype, and a contiguous last axis."""

    @abstractmethod
    def sum_rows(self, source: Tensor, index: Tensor, coef: Tensor, segments: Segments, out: Tensor) -> None:
        """Write each segment's sum of `coef * source[index]` to its row of `out`, summing in the entries' order."""

    def one_pass(self, rows: Rows, dlogp: Tensor, out: Tensor) -> None:
        """`row_gradient` with no statistics given. A back end may fuse the two, to take each row from memory once."""
        rows, stats = (
            rows._replace(labels=rows.labels.where(dlogp != 0, IGNORE)),
            dlogp.new_empty(*dlogp.shape, NUM_STATS),
        )
        self.row_stats(rows, False, stats)
        self.row_gradient(rows, stats, dlogp, None, out)
