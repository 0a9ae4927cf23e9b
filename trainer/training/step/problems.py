"""The problems of a run: loaded, checked, split, and dealt out in a seeded order."""

import collections
import dataclasses
import functools
import hashlib
import random
from typing import NamedTuple

from ... import ranks
from ...data import Problem, audit, read
from ...data.problem import Columns, name_key
from ...errors import UserError
from ...evaluation.benchmarks import BENCHMARKS
from ...models import Codec
from ...recipes import ADDITION, Recipe
from ...rewards import Rewards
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


def _read(source: str, recipe: Recipe, rewards: Rewards, trained_on: bool, resumed: bool = False) -> list[Problem]:
    """With the columns that the reward functions name, and without answers only if none of them wants one."""
    functions, prompts, answers = rewards.functions, recipe.prompt_column, recipe.answer_column
    if source in BENCHMARKS and not trained_on:
        source, prompts, answers = BENCHMARKS[source].source, None, None
    keeps = functools.cache(lambda name: any(function.reads(name) for function in functions))
    columns = Columns(prompts, answers, keeps=keeps, skip_empty_answers=recipe.skip_empty_answers)
    encoding, fault = recipe.encoding, None
    try:
        problems = addition.problems() if source == ADDITION and trained_on else read(source, columns, encoding)
    except UserError as error:
        if not functions or answers:
            raise
        try:
            problems, fault = read(source, dataclasses.replace(columns, with_answers=False), encoding), error
        except UserError as other:
            raise error if any(p.name == "answer" for f in functions for p in f.parameters) else other from None
    present = {name_key(name) for problem in problems for name in problem.columns}
    for function in functions:
        if trained_on:
            function.bind(present, source, by_position=resumed)
        stored = "ground_truth" in function.sources.values() and "rewardmodel" not in present
        if fault and (function.needs_answer or stored):
            raise fault
        if missing := function.columns - present:
            raise UserError(f"The reward {function.name} takes {min(missing)}, which is not a column of {source}.")
    if not trained_on or source == ADDITION:
        return problems
    return _distinct(source, problems, present if fault else {key for f in functions for key in f.columns})


def load(recipe: Recipe, rewards: Rewards, resumed: bool = False) -> Split:
    source = str(recipe.data)
    train = _read(source, recipe, rewards, trained_on=True, resumed=resumed)
    held_out = {name: _read(name, recipe, rewards, trained_on=False) for name in recipe.eval_data}
    for name, problems in held_out.items():
        if shared := audit.overlap(train, problems):
            ranks.say(f"Warning: {shared:,} of the {len(problems):,} problems of {name} are also in {source}.")
    if not held_out and recipe.holdout:
        # The same problems for every seed, so that runs compare.
        aside = set(random.Random(0).sample(range(len(train)), min(recipe.holdout, len(train) // 10)))
        held_out = {"held_out": [train[index] for index in sorted(aside)] or train}
        train = [problem for index, problem in enumerate(train) if index not in aside]
        ranks.say(f"Holding out {len(aside):,} problems." if aside else "Too few to hold out: evaluating on them all.")
    if everything := [problem.answer for problems in held_out.values() for problem in problems if problem.answer]:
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
