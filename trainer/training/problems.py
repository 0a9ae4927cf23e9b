"""The problems of a run: loaded, checked, split, and dealt out in a seeded order."""

import collections
import hashlib
import random
from typing import NamedTuple

from .. import ranks
from ..data import Problem, audit, load_problems
from ..errors import UserError
from ..evaluation.benchmarks import BENCHMARKS
from ..models import Codec
from ..recipes import ADDITION, Recipe
from . import addition


class Split(NamedTuple):
    train: list[Problem]
    held_out: dict[str, list[Problem]]


def _distinct(source: str, problems: list[Problem]) -> list[Problem]:
    kept, conflicts = audit.distinct(problems)
    if repeats := len(problems) - len(kept) - len(conflicts):
        ranks.say(f"{source}: collapsed {repeats:,} repeats; {len(kept) + len(conflicts):,} prompts are distinct.")
    if conflicts:
        ranks.say(f"{source}: left out {len(conflicts):,} prompts with conflicting answers.")
    for group in conflicts[:10]:
        ranks.say(f"  {' or '.join(repr(problem.answer[:40]) for problem in group)}: {audit.excerpt(group[0])}")
    if not kept:
        raise UserError(f"Every prompt of {source} has conflicting answers; check prompt_column.")
    return kept


def _evaluation_set(name: str, recipe: Recipe) -> list[Problem]:
    return load_problems(BENCHMARKS[name].source) if name in BENCHMARKS else load_problems(name, **recipe.columns())


def load(recipe: Recipe) -> Split:
    source = str(recipe.data)
    train = addition.problems() if source == ADDITION else _distinct(source, load_problems(source, **recipe.columns()))
    held_out = {name: _evaluation_set(name, recipe) for name in recipe.eval_data}
    for name, problems in held_out.items():
        if shared := audit.overlap(train, problems):
            ranks.say(f"Warning: {shared:,} of the {len(problems):,} problems of {name} are also in {source}.")
    if not held_out and recipe.holdout:
        # The same problems for every seed, so that runs compare.
        aside = set(random.Random(0).sample(range(len(train)), min(recipe.holdout, len(train) // 10)))
        held_out = {"held_out": [train[index] for index in sorted(aside)] or train}
        train = [problem for index, problem in enumerate(train) if index not in aside]
        ranks.say(f"Holding out {len(aside):,} problems." if aside else "Too few to hold out: evaluating on them all.")
    if everything := [problem.answer for problems in held_out.values() for problem in problems]:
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
        pairs = [(problem.prompt, problem.answer) for problem in problems]
        self.fingerprint = hashlib.sha256(ascii(pairs).encode()).hexdigest()

    def take(self, count: int) -> list[Problem]:
        taken: list[Problem] = []
        while len(taken) < count:
            epoch, start = divmod(self.position + len(taken), len(self.problems))
            order = random.Random(ranks.derive_seed(self.seed, "order", epoch)).sample(
                self.problems, len(self.problems)
            )
            taken += order[start : start + count - len(taken)]
        self.position += count
        return taken
