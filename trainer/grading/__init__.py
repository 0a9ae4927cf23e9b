"""Judges a response against a gold answer. Plain numbers are compared here, and the rest in a capped process."""

import functools

from . import latex, numbers, sandbox

__all__ = ["grade", "is_correct"]

MAX_RESPONSE_CHARACTERS = 1_000_000
MAX_FORMULA_CHARACTERS = 1_000
MAX_NESTING = 20

_compare = functools.lru_cache(maxsize=8192)(sandbox.compare)


def grade(response: str, answer: str) -> bool | None:
    """Whether the response is right, or None if it passed a cap."""
    if not isinstance(response, str) or not isinstance(answer, str):
        raise TypeError(f"response and answer must be text, not {type(response).__name__} and {type(answer).__name__}.")
    if len(response) > MAX_RESPONSE_CHARACTERS:
        return None
    given, gold = latex.bare(latex.final_answer(response)), latex.bare(answer)
    if not given or not gold:
        return False
    if latex.compact(given) == latex.compact(gold):
        return True
    values = numbers.parse(given), numbers.parse(gold)
    if None not in values:
        return values[0] == values[1]
    if len(given) > MAX_FORMULA_CHARACTERS or latex.nesting(given) > MAX_NESTING:
        return None
    return _compare(given, gold)


def is_correct(response: str, answer: str) -> bool:
    """Whether the response's last `\\boxed{}`, `Answer:` line or `<answer>` element equals the answer.

    The response is never executed. It is wrong if judging it takes over 2 s of CPU time or 1 GiB. Any thread may call.
    """
    return grade(response, answer) is True
