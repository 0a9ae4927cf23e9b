"""This module loads a run's problems, checks them, and sets some aside for evaluation."""

import collections
import dataclasses
import functools
import random
from typing import NamedTuple

from ... import data, ranks
from ...codec import Codec
from ...data import Problem, audit
from ...errors import UserError
from ...evaluation.benchmarks import BENCHMARKS
from ...recipes import ADDITION, Recipe
from ...rewards import Rewards
from ...rewards.problems import columns_of, load_for
from . import addition

_CONFLICTS_SHOWN = 10


class Split(NamedTuple):
    train: list[Problem]
    held_out: dict[str, list[Problem]]  # by the name of each set

    @property
    def all_held_out(self) -> list[Problem]:
        return [problem for problems in self.held_out.values() for problem in problems]


def load(recipe: Recipe, rewards: Rewards) -> Split:
    train = _read_training(recipe, rewards)
    held_out = {name: _read_held_out(name, recipe, rewards) for name in recipe.eval_data}
    for name, problems in held_out.items():
        shared = audit.overlap(train, problems)
        if shared:
            ranks.say(f"Warning: {shared:,} of the {len(problems):,} problems of {name} are also in {recipe.data}.")

    split = Split(train, held_out) if held_out or not recipe.holdout else _with_some_set_aside(train, recipe.holdout)
    if not rewards.functions:
        _say_the_trivial_baseline(split.all_held_out)
    return split


def _read_training(recipe: Recipe, rewards: Rewards) -> list[Problem]:
    source = str(recipe.data)
    if source == ADDITION:
        return load_for(rewards.functions, source, lambda _: addition.problems(), columns_of(recipe)).problems
    read = functools.partial(data.read, source, encoding=recipe.encoding)
    loaded = load_for(rewards.functions, source, read, columns_of(recipe))
    return _without_repeats(source, loaded.problems, loaded.distinguishing)


def _read_held_out(source: str, recipe: Recipe, rewards: Rewards) -> list[Problem]:
    columns = columns_of(recipe)
    if source in BENCHMARKS:
        source = BENCHMARKS[source].source
        columns = dataclasses.replace(columns, prompt=None, answer=None, mend_backslashes=True)
    read = functools.partial(data.read, source, encoding=recipe.encoding)
    return load_for(rewards.functions, source, read, columns).problems


def _without_repeats(source: str, problems: list[Problem], distinguishing: set[str]) -> list[Problem]:
    kept, conflicts = audit.distinct(problems, distinguishing)
    distinct = len(kept) + len(conflicts)
    if distinct < len(problems):
        ranks.say(f"{source}: collapsed {len(problems) - distinct:,} repeats; {distinct:,} prompts are distinct.")
    if conflicts:
        ranks.say(f"{source}: left out {len(conflicts):,} prompts with conflicting answers.")
    for conflict in conflicts[:_CONFLICTS_SHOWN]:
        answers = " or ".join(repr(problem.answer[:40]) for problem in conflict)
        ranks.say(f"  {answers}: {audit.excerpt(conflict[0])}")
    if not kept:
        raise UserError(f"Every prompt of {source} has conflicting answers; check prompt_column.")
    return kept


def _with_some_set_aside(problems: list[Problem], holdout: int) -> Split:
    """Chooses the same problems for every seed, so that runs compare."""
    count = min(holdout, len(problems) // 10)
    if not count:
        ranks.say("Too few to hold out: evaluating on them all.")
        return Split(problems, {"held_out": problems})

    ranks.say(f"Holding out {count:,} problems.")
    aside = set(random.Random(0).sample(range(len(problems)), count))
    train = [problem for index, problem in enumerate(problems) if index not in aside]
    return Split(train, {"held_out": [problems[index] for index in sorted(aside)]})


def _say_the_trivial_baseline(held_out: list[Problem]) -> None:
    answers = collections.Counter(problem.answer for problem in held_out if problem.answer)
    for answer, times in answers.most_common(1):
        ranks.say(f"Trivial baseline: always answering {answer[:40]!r} scores {times / answers.total():.1%}.")


def fitting(split: Split, codec: Codec) -> list[Problem]:
    """Returns the training problems whose prompts are short enough, and says how many are not."""
    are_too_long = f"prompts are over {codec.max_prompt_tokens:,} tokens (max_prompt_tokens, or the model's context)"
    for name, problems in split.held_out.items():
        too_long = codec.count_too_long(problems)
        if too_long:
            ranks.say(f"{name}: {too_long:,} {are_too_long}, and count as wrong.")

    prompts = codec.encode(split.train)
    kept = [problem for problem, prompt in zip(split.train, prompts, strict=True) if codec.fits(prompt)]
    if not kept:
        raise UserError(f"All {len(split.train):,} training {are_too_long}.")
    if len(kept) < len(split.train):
        ranks.say(f"{len(split.train) - len(kept):,} training {are_too_long}, and are left out.")
    return kept
