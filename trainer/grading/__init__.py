"""Judges a response against a gold answer. Plain numbers are compared here, and the rest in a capped process."""

import functools

from . import choices, latex, numbers, prose, sandbox, statements

__all__ = ["grade", "is_correct"]

MAX_RESPONSE_CHARACTERS = 1_000_000
MAX_FORMULA_CHARACTERS = 1_000
MAX_NESTING = 20

_compare = functools.lru_cache(maxsize=8192)(sandbox.compare)


def _same_choice(given: str, gold: str) -> bool:
    """`(B) 12` is right for the gold `B`, and for the gold `12`. Where both sides have a text, those must agree too."""
    choice = choices.read(given)
    if choice is None:
        return False
    gold_choice = choices.read(gold)
    if gold_choice is None:
        return bool(_same(latex.bare(choice.text), gold))
    if choice.letter != gold_choice.letter:
        return False
    return not (choice.text and gold_choice.text) or bool(_same(latex.bare(choice.text), latex.bare(gold_choice.text)))


def _same(given: str, gold: str) -> bool | None:
    if not given or not gold:
        return False
    if latex.compact(given) == latex.compact(gold):
        return True
    values = numbers.parse(given), numbers.parse(gold)
    if None not in values:
        return values[0] == values[1]
    if len(given) > MAX_FORMULA_CHARACTERS or latex.nesting(given) > MAX_NESTING:
        return None
    for value in (statements.value_in(given), prose.before_a_remark(given)):
        if value and _same(latex.bare(value), gold):
            return True
    return _same_choice(given, gold) or _compare(given, gold)


def grade(response: str, answer: str) -> bool | None:
    """Whether the response is right, or None if it passed a cap."""
    if not isinstance(response, str) or not isinstance(answer, str):
        raise TypeError(f"response and answer must be text, not {type(response).__name__} and {type(answer).__name__}.")
    if len(response) > MAX_RESPONSE_CHARACTERS:
        return None
    given, gold = list(map(latex.bare, latex.candidates(response))), latex.bare(answer)
    # Several are the parts of one answer, or else must each be that answer.
    verdict = _same(", ".join(given), gold)
    return (verdict is False and len(given) > 1 and all(_same(one, gold) for one in dict.fromkeys(given))) or verdict


def is_correct(response: str, answer: str) -> bool:
    """Whether the response's last `\\boxed{}`, `Answer:` line or `<answer>` element equals the answer.

    Several boxes in one statement are one answer, so a list of candidates is wrong.
    The response is never executed. It is wrong if judging it takes over 2 s of CPU time or 1 GiB. Any thread may call.
    """
    return grade(response, answer) is True
