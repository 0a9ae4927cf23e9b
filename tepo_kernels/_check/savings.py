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
    """Takes each group as one micro-batch. A prefix that several groups share therefore counts once for each."""
    of_each_group = []
    for group in groups:
        rows: list[Row] = []
        with_an_advantage: list[Row] = []
        for episode, has_advantage in zip(group.episodes, group.has_advantage(), strict=True):
            own_rows = episode.turns if row_for_each_turn else [episode.whole]
            rows += own_rows
            with_an_advantage += own_rows if has_advantage else []
        lengths = [len(row.ids) for row in rows]
        padded = len(lengths) * max(lengths)
        of_each_group.append(Counts(padded, sum(lengths), _distinct(rows), _distinct(with_an_advantage)))
    return Counts(*map(sum, zip(*of_each_group, strict=True)))


def _distinct(rows: list[Row]) -> int:
    """A row's last token predicts nothing, so it does not run."""
    return trunk.distinct_tokens([row.ids[:-1] for row in rows])


def print_savings(groups: list[Group], notes: set[str]) -> None:
    episodes = [episode for group in groups for episode in group.episodes]
    print(f"{len(episodes):,} rollouts in {len(groups):,} groups. Each group is counted as one micro-batch.")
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

    _print_table("A row for each rollout", count(groups, row_for_each_turn=False))
    if any(len(episode.turns) > 1 for episode in episodes):
        _print_table("A row for each turn", count(groups, row_for_each_turn=True))
    print(flush=True)


def _print_table(title: str, counts: Counts) -> None:
    names = ("Padded", "Without padding", "And each prefix once", "And no zero advantages")
    print(f"\n| {title} | Tokens run | Tokens saved | Times fewer than without padding |\n|---|---|---|---|")
    for name, tokens, before in zip(names, counts, (counts.padded, *counts), strict=False):
        gain = f"{counts.unpadded / tokens:.2f}" if tokens else "-"
        print(f"| {name} | {tokens:,} | {before - tokens:,} | {gain} |")
