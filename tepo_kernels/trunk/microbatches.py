"""Which rows run together, on a rank and in a micro-batch: by the tokens that really run, relatives side by side."""

import heapq
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from . import tree
from .layout import Mode

WIDENING = 4  # where only some modules share, the rest see at most this many times a micro-batch's budget
PASS = 0.25  # of the budget: one more micro-batch is as bad as running this many tokens again
LEVELS = 1.08, 1.5  # families are cut until the busiest rank is within this of the mean: live rows, and cheap dead ones

Part = list[int]


class Planner:
    """`rows` are the tokens that would enter the trunk. Dead rows run in a pass of their own, if at all."""

    def __init__(
        self, rows: Sequence[Sequence[int] | np.ndarray], mode: Mode, live: Sequence[bool] | None = None
    ) -> None:
        arrays, self.mode = [np.asarray(row, np.int64) for row in rows], mode
        if mode.shares:
            order, shared = tree.sort(arrays)
        else:
            order, shared = sorted(range(len(rows)), key=lambda row: -len(rows[row])), [0] * len(rows)
        # All else here speaks of a row by its place in that order.
        self.order, self.places = np.array(order, np.int64), np.argsort(order)
        self.lengths, self.shared = np.array([len(rows[row]) for row in order]), np.array([*shared, 0])
        self.live = np.array([live is None or mode is Mode.WHOLE or live[row] for row in order], bool)

    def tokens(self, rows: Iterable[int]) -> int:
        """That one pass over these runs."""
        return self._cost(np.sort(self.places[list(rows)]))

    def even_budget(self, rows: Iterable[int], count: int) -> int:
        """What the largest of `count` micro-batches with equally many rows would run."""
        return max(map(self._cost, np.array_split(np.sort(self.places[list(rows)]), count)))

    def deal(self, hands: int) -> list[Part]:
        """Each rank's rows. A family is cut only if the busiest rank gains by it."""
        live, dead = map(self._dealt, self._by_life(range(len(self.order))), (hands, hands), LEVELS)
        return [self._rows(mine, others) for mine, others in zip(live, reversed(dead), strict=True)]

    def cut(self, rows: Iterable[int], budget: float, at_most: int | None = None) -> list[Part]:
        """Micro-batches, in which each pass keeps the budget. A longer row goes alone, and `at_most` comes first."""
        live, dead = (self._filled(places, budget, at_most) for places in self._by_life(rows))
        return [self._rows(*pair) for pair in itertools.zip_longest(live, dead, fillvalue=self.order[:0])]

    def stretch(self, parts: list[Part], count: int) -> list[Part]:
        """`count` micro-batches, since all ranks need as many. Some are empty only if rows run out."""
        parts = list(parts)
        while len(parts) < count and (several := [part for part in parts if len(part) > 1]):
            parts.remove(largest := max(several, key=self.tokens))
            places = np.sort(self.places[largest])
            heads, tails = self._running(places), self._running(places, backwards=True)
            at = 1 + int((heads[:-1] + tails[1:] + np.maximum(heads[:-1], tails[1:]) * PASS).argmin())
            parts += [self._rows(places[:at]), self._rows(places[at:])]
        return parts + [[] for _ in range(count - len(parts))]

    def _rows(self, *places: np.ndarray) -> Part:
        return self.order[np.concatenate(places)].tolist()

    def _by_life(self, rows: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
        places = np.sort(self.places[list(rows)])
        return places[self.live[places]], places[~self.live[places]]

    def _links(self, places: np.ndarray) -> np.ndarray:
        """The tokens that each shares with the next: the weakest link between the two."""
        return np.minimum.reduceat(self.shared[: places[-1] + 2], places + 1)[:-1]

    def _running(self, places: np.ndarray, backwards: bool = False) -> np.ndarray:
        """The cost of those up to each, or from each on."""
        step = -1 if backwards else 1
        lengths, links = self.lengths[places][::step], self._links(places)[::step]
        padded = np.arange(1, len(places) + 1) * np.maximum.accumulate(lengths)
        distinct = np.cumsum(lengths - np.append(0, links))
        costs = {Mode.FLAT: distinct, Mode.SHARED: np.maximum(distinct, padded // WIDENING)}.get(self.mode, padded)
        return costs[::step]

    def _cost(self, places: np.ndarray) -> int:
        return int(self._running(places)[-1]) if len(places) else 0

    def _runs(self, places: np.ndarray, limit: float, overhead: float) -> list[np.ndarray]:
        """The cheapest cut into runs within the limit, if each costs the overhead too."""
        if not len(places):
            return []
        added = np.cumsum(self.lengths[places] - np.append(0, self._links(places)))
        best, ends = np.zeros(len(places) + 1), [0] * len(places)
        for start in reversed(range(len(places))):
            costs = self._running(places[start : added.searchsorted(added[start] + limit, "right")])
            count = max(int(costs.searchsorted(limit, "right")), 1)
            totals = costs[:count] + best[start + 1 : start + 1 + count]
            ends[start], best[start] = start + 1 + int(totals.argmin()), totals.min() + overhead
        runs, start = [], 0
        while start < len(places):
            runs.append(places[start : (start := ends[start])])
        return runs

    def _filled(self, places: np.ndarray, budget: float, at_most: int | None) -> list[np.ndarray]:
        runs, parts = self._runs(places, budget, PASS * budget), list[np.ndarray]()
        common, room = int(self._links(places).min()) if len(places) > 1 else 0, np.full(len(runs), -1.0)
        for run in sorted(runs, key=self._cost, reverse=True):  # each joins the first that has room
            at = int((room >= self._cost(run) - common).argmax())
            if not (parts and self.mode.shares and self._cost(joined := np.union1d(parts[at], run)) <= budget):
                at, joined = len(parts), run
            parts[at : at + 1], room[at] = [joined], budget - self._cost(joined)
        while at_most is not None and len(parts) > at_most:
            parts, budget = self._runs(places, budget, 1e12), 1.05 * budget + 1
        return parts

    def _load(self, places: np.ndarray) -> int:
        """Of a rank. Padding is left out, since it depends on the micro-batches."""
        return int(self.lengths[places].sum() - self._links(places).sum()) if len(places) else 0

    def _dealt(self, places: np.ndarray, hands: int, level: float) -> list[np.ndarray]:
        """Lightest last. Each candidate has smaller pieces than the one before."""
        if hands == 1 or len(places) < 2:
            return [places] + [places[:0]] * (hands - 1)
        common = int(self._links(places).min())
        even, deals = (self._load(places) - common) / hands, []
        for size in (level * even, even / 2, even / 4):
            # Every rank runs what all rows have in common, so a cut that repeats no more than that is free.
            pieces = self._runs(places, common + size, -common - 0.5)
            shares = self._levelled(self._assigned(pieces, hands, common), level)
            deals.append(sorted(shares, key=self._load, reverse=True))
            if self._load(deals[-1][0]) <= level * (common + even):
                break
        return min(deals, key=lambda deal: self._load(deal[0]))

    def _assigned(self, pieces: list[np.ndarray], hands: int, common: int) -> list[np.ndarray]:
        """Largest first, each piece goes to the rank with the fewest tokens."""
        shares, loads = [pieces[0][:0]] * hands, [(0, rank) for rank in range(hands)]
        for piece in sorted(pieces, key=self._load, reverse=True):
            load, rank = loads[0]
            heapq.heapreplace(loads, (load + self._load(piece) - common + 1, rank))
            shares[rank] = np.union1d(shares[rank], piece)
        return shares

    def _levelled(self, shares: list[np.ndarray], level: float) -> list[np.ndarray]:
        """While the busiest rank stands out, it hands as few of its last rows as will do to the idlest."""
        loads = list(map(self._load, shares))
        for _ in shares:
            high, low = int(np.argmax(loads)), int(np.argmin(loads))
            if loads[high] <= (enough := level * float(np.mean(loads))):
                break
            mine = shares[high]
            moves = [(mine[:at], np.union1d(shares[low], mine[at:])) for at in reversed(range(1, len(mine)))]
            move = min(moves, key=lambda pair: max(*map(self._load, pair), enough), default=None)
            if move is None or max(map(self._load, move)) >= loads[high]:
                break
            (shares[high], shares[low]), (loads[high], loads[low]) = move, map(self._load, move)
        return shares
