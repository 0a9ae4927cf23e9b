"""The problems of a run: loaded, checked, split, and dealt out in a seeded order."""

import collections
import dataclasses
import functools
import hashlib
import random
from typing import NamedTuple

from ... import ranks
from ...codec import Codec
from ...data import Problem, audit, read
from ...data.problem import Columns
from ...errors import UserError
from ...evaluation.benchmarks import BENCHMARKS
from ...recipes import ADDITION, Recipe
from ...rewards import Rewards
from ...rewards import problems as for_rewards
from . import addition


class Split(NamedTuple):
    train: list[Problem]
    held_out: dict[str, list[Problem]]


def _distinct(source: str, problems: list[Problem], columns: set[str]) -> list[Problem]:
    kept, conflicts = audit.distinct(problems, columns)
    if repeats := len(problems) - len(kept) - len(conflicts):
        ranks.say(f"{source}: collapsed {repeats:,} repeats; {len(kept) + len(conflicts):,} prompts are distinct.")
    if conflicts:
        ranks.say(f"{source}: left out {len(conflicts):,} prompts with conflicting answers.")
    for group in conflicts[:10]:
        ranks.say(f"  {' or '.join(repr(problem.answer[:40]) for problem in group)}: {audit.excerpt(group[0])}")
    if not kept:
        raise UserError(f"Every prompt of {source} has conflicting answers; check prompt_column.")
    return kept


def _read_training(recipe: Recipe, rewards: Rewards) -> list[Problem]:
    source = str(recipe.data)

    def reader(columns: Columns) -> list[Problem]:
        return addition.problems() if source == ADDITION else read(source, columns, recipe.encoding)

    loaded = for_rewards.load(source, reader, for_rewards.columns_of(recipe), rewards.functions)
    return loaded.problems if source == ADDITION else _distinct(source, loaded.problems, loaded.distinguishing)


def _read_held_out(source: str, recipe: Recipe, rewards: Rewards) -> list[Problem]:
    columns = for_rewards.columns_of(recipe)
    if source in BENCHMARKS:
        source = BENCHMARKS[source].source
        columns = dataclasses.replace(columns, prompt=None, answer=None)
    reader = functools.partial(read, source, encoding=recipe.encoding)
    return for_rewards.load(source, reader, columns, rewards.functions).problems


def load(recipe: Recipe, rewards: Rewards) -> Split:
    source = str(recipe.data)
    train = _read_training(recipe, rewards)
    held_out = {name: _read_held_out(name, recipe, rewards) for name in recipe.eval_data}
    for name, problems in held_out.items():
        if shared := audit.overlap(train, problems):
            ranks.say(f"Warning: {shared:,} of the {len(problems):,} problems of {name} are also in {source}.")
    if not held_out and recipe.holdout:
        # The same problems for every seed, so that runs compare.
        aside = set(random.Random(0).sample(range(len(train)), min(recipe.holdout, len(train) // 10)))
        held_out = {"held_out": [train[index] for index in sorted(aside)] or train}
        train = [problem for index, problem in enumerate(train) if index not in aside]
        ranks.say(f"Holding out {len(aside):,} problems." if aside else "Too few to hold out: evaluating on them all.")
    everything = [problem.answer for problems in held_out.values() for problem in problems if problem.answer]
    if everything and not rewards.functions:
        [(answer, times)] = collections.Counter(everything).most_common(1)
        ranks.say(f"Trivial baseline: always answering {answer[:40]!r} scores {times / len(everything):.1%}.")
    return Split(train, held_out)


def fitting(split: Split, codec: Codec) -> list[Problem]:
    """The training problems whose prompts are short enough."""
    limit = f"prompts are over {codec.max_prompt_tokens:,} tokens (max_prompt_tokens, or the model's context)"
    for name, problems in split.held_out.items():
        if over := sum(not codec.fits(prompt) for prompt in codec.encode(problems)):
            ranks.say(f"{name}: {over:,} {limit}, and count as wrong.")
    kept = [problem for problem, ids in zip(split.train, codec.encode(split.train), strict=True) if codec.fits(ids)]
    if not kept:
        raise UserError(f"All {len(split.train):,} training {limit}.")
    if over := len(split.train) - len(kept):
        ranks.say(f"{over:,} training {limit}, and are left out.")
    return kept


class Stream:
    """Endless epochs, each in its own order. `position` is all of its state."""

    def __init__(self, problems: list[Problem], seed: int) -> None:
        self.problems, self.seed, self.position = problems, seed, 0
        self._order = functools.lru_cache(1)(self._shuffled)
        pairs = [(problem.prompt, problem.answer) for problem in problems]
        self.fingerprint = hashlib.sha256(ascii(pairs).encode()).hexdigest()

    def _shuffled(self, epoch: int) -> list[Problem]:
        return random.Random(ranks.derive_seed(self.seed, "order", epoch)).sample(self.problems, len(self.problems))

    def take(self, count: int) -> list[Problem]:
        taken: list[Problem] = []
        while len(taken) < count:
            epoch, start = divmod(self.position + len(taken), len(self.problems))
            taken += self._order(epoch)[start : start + count - len(taken)]
        self.position += count
        return taken
