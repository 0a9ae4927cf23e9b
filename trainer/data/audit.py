"""What to know about problems before training on them."""

import os
from collections.abc import Container, Iterable

from ..grading import latex, numbers
from .cells import name_key
from .problem import Problem

_DISTINCTIVE = 30  # characters; a shorter prompt may lie inside another by chance


def excerpt(problem: Problem) -> str:
    return repr(problem.prompt if len(problem.prompt) < 200 else f"...{problem.prompt[-200:]}")


def distinct(problems: Iterable[Problem], columns: Container[str] = ()) -> tuple[list[Problem], list[list[Problem]]]:
    """One problem for each prompt whose answers agree, and the problems of each prompt whose answers conflict.

    Problems that differ in one of `columns`, given by their keys, are not repeats.
    """
    by_prompt: dict[object, dict[object, Problem]] = {}
    for problem in problems:
        answer = latex.bare(problem.answer)
        value = numbers.parse(answer)
        cells = [cell for name, cell in problem.columns.items() if name_key(name) in columns]
        calls = [message["tool_calls"] for message in problem.messages or () if "tool_calls" in message]
        task = problem.prompt, repr([cells, calls, problem.tools])
        by_prompt.setdefault(task, {}).setdefault(latex.compact(answer) if value is None else value, problem)
    groups = [list(by_answer.values()) for by_answer in by_prompt.values()]
    return [group[0] for group in groups if len(group) == 1], [group for group in groups if len(group) > 1]


def _without_wrapper(texts: list[str]) -> list[str]:
    """Cuts the instruction that a data set puts around every problem."""
    if len(set(texts)) > 1:
        for _ in ("start", "end"):
            shared = len(os.path.commonprefix(texts))  # noqa: RUF071 (these are not paths)
            texts = [text[shared if shared >= _DISTINCTIVE else 0 :][::-1] for text in texts]
    return texts


def overlap(train: list[Problem], held_out: list[Problem]) -> int:
    """How many held-out problems are, or lie inside, a training prompt. White space is ignored."""
    prompts, sought = (["".join(problem.prompt.split()) for problem in part] for part in (train, held_out))
    whole, joined = {*prompts, *_without_wrapper(prompts)}, "\n".join(prompts)
    pairs = zip(sought, _without_wrapper(sought), strict=True)
    return sum(text in whole or core in whole or (len(core) >= _DISTINCTIVE and core in joined) for text, core in pairs)
