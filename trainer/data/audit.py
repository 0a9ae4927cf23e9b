"""This module finds repeated problems, and held-out ones that are also trained on."""

import os
from collections.abc import Container, Iterable

from ..grading import latex, numbers
from .cells import name_key
from .problem import Problem

_DISTINCTIVE = 30  # characters; a shorter prompt may lie inside another by chance


def excerpt(problem: Problem) -> str:
    return repr(problem.prompt if len(problem.prompt) < 200 else f"...{problem.prompt[-200:]}")


def distinct(problems: Iterable[Problem], columns: Container[str] = ()) -> tuple[list[Problem], list[list[Problem]]]:
    """Returns one problem for each prompt whose answers agree, and the problems of each whose answers conflict.

    Problems that differ in one of `columns`, given by their keys, are not repeats.
    """
    by_prompt: dict[object, dict[object, Problem]] = {}
    for problem in problems:
        answer = latex.bare(problem.answer)
        value = numbers.parse(answer)
        cells = [cell for name, cell in problem.columns.items() if name_key(name) in columns]
        calls = [message["tool_calls"] for message in problem.messages or () if "tool_calls" in message]
        task = problem.prompt, repr([cells, calls, problem.tools])
        by_answer = by_prompt.setdefault(task, {})
        by_answer.setdefault(latex.compact(answer) if value is None else value, problem)
    groups = [list(by_answer.values()) for by_answer in by_prompt.values()]
    return [group[0] for group in groups if len(group) == 1], [group for group in groups if len(group) > 1]


def _without_wrapper(texts: list[str]) -> list[str]:
    """Cuts the instruction that a data set puts around every problem."""
    if len(set(texts)) > 1:
        for _ in ("start", "end"):
            shared = len(os.path.commonprefix(texts))  # noqa: RUF071 (these are not paths)
            texts = [text[shared if shared >= _DISTINCTIVE else 0 :][::-1] for text in texts]
    return texts


def _prompts_without_spaces(problems: list[Problem]) -> list[str]:
    return ["".join(problem.prompt.split()) for problem in problems]


def overlap(train: list[Problem], held_out: list[Problem]) -> int:
    """Counts the held-out problems that are, or lie inside, a training prompt. White space is ignored."""
    prompts = _prompts_without_spaces(train)
    known = {*prompts, *_without_wrapper(prompts)}
    all_text = "\n".join(prompts)

    def is_trained_on(text: str, core: str) -> bool:
        return text in known or core in known or (len(core) >= _DISTINCTIVE and core in all_text)

    sought = _prompts_without_spaces(held_out)
    return sum(map(is_trained_on, sought, _without_wrapper(sought)))
