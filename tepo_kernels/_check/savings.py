"""This module counts the tokens that padding, shared prefixes and zero advantages would save in a user's rollouts."""

import collections
import math
from typing import NamedTuple

from .. import trunk
from .rollouts import Rollout
from .tokens import Encoder, Episode, Row


class Group(NamedTuple):
    episodes: list[Episode]
    rewards: list[float | None]

    @property
    def can_be_judged(self) -> bool:
        return len(self.rewards) > 1 and None not in self.rewards

    def has_advantage(self) -> list[bool]:
        """Says for each episode whether its reward differs from the group's mean. If that is unknown, it says yes."""
        if not self.can_be_judged:
            return [True] * len(self.episodes)
        rewards = [reward for reward in self.rewards if reward is not None]
        mean = math.fsum(reward / len(rewards) for reward in rewards)
        return [not math.isclose(reward, mean, rel_tol=1e-12) for reward in rewards]

    def rows(self, row_for_each_turn: bool) -> list[tuple[Row, bool]]:
        """Returns each row, and whether it has an advantage."""
        episodes = zip(self.episodes, self.has_advantage(), strict=True)
        return [
            (row, has_one) for each, has_one in episodes for row in (each.turns if row_for_each_turn else [each.whole])
        ]


def layouts_of(groups: list[Group]) -> dict[str, bool]:
    """Returns a title for each value of `row_for_each_turn` that makes a difference."""
    has_turns = any(len(episode.turns) > 1 for group in groups for episode in group.episodes)
    return {"A row for each rollout": False} | ({"A row for each turn": True} if has_turns else {})


class Counts(NamedTuple):
    """Each field is the number of tokens that run once its saving is added to those before it."""

    padded: int
    unpadded: int
    shared: int
    with_an_advantage: int


def groups_of(rollouts: list[Rollout], encoder: Encoder) -> list[Group]:
    groups: dict[str, Group] = collections.defaultdict(lambda: Group([], []))
    for rollout in rollouts:
        groups[rollout.group].episodes.append(encoder.encode(rollout))
        groups[rollout.group].rewards.append(rollout.reward)
    return list(groups.values())


def count(groups: list[Group], row_for_each_turn: bool) -> Counts:
    """Takes each group on its own. A prefix that several groups share therefore counts once for each."""
    of_each_group = []
    for group in groups:
        judged = group.rows(row_for_each_turn)
        rows = [row for row, _ in judged]
        with_an_advantage = [row for row, has_advantage in judged if has_advantage]
        lengths = [len(row.ids) for row in rows]
        padded = len(lengths) * max(lengths)
        of_each_group.append(Counts(padded, sum(lengths), _distinct(rows), _distinct(with_an_advantage)))
    return Counts(*map(sum, zip(*of_each_group, strict=True)))


def _distinct(rows: list[Row]) -> int:
    """A row's last token predicts nothing, so it does not run."""
    return trunk.distinct_tokens([row.ids[:-1] for row in rows])


def print_savings(groups: list[Group], notes: set[str]) -> None:
    episodes = [episode for group in groups for episode in group.episodes]
    print(f"{len(episodes):,} rollouts in {len(groups):,} groups. Each group is first counted on its own.")
    judged = [group for group in groups if group.can_be_judged]
    if judged:
        unanimous = sum(not any(group.has_advantage()) for group in judged)
        print(f"{unanimous:,} groups are unanimous. A loss with a KL or an entropy term must still run those.")
    if len(judged) < len(groups):
        print(
            f"{len(groups) - len(judged):,} groups have one rollout or lack a reward, and count as having an "
            "advantage. If the file has groups and rewards, name them with --group-field and --reward-field."
        )
    for note in sorted(notes):
        print(note)

    for title, row_for_each_turn in layouts_of(groups).items():
        _print_table(title, count(groups, row_for_each_turn))
    print(flush=True)


def _print_table(title: str, counts: Counts) -> None:
    names = ("Padded", "Without padding", "And each prefix once", "And no zero advantages")
    print(f"\n| {title} | Tokens run | Tokens saved | Times fewer than without padding |\n|---|---|---|---|")
    for name, tokens, before in zip(names, counts, (counts.padded, *counts), strict=False):
        gain = f"{counts.unpadded / tokens:.2f}" if tokens else "-"
        print(f"| {name} | {tokens:,} | {before - tokens:,} | {gain} |")
