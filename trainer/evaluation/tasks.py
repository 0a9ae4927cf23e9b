"""A task is one set of problems, with the way in which its responses are sampled."""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

from .. import arguments, data, ranks
from ..data import Problem
from ..data.problem import Columns
from ..errors import UserError
from ..rewards import Rewards
from ..rewards.problems import columns_of, load_for
from . import benchmarks
from .benchmarks import BENCHMARKS, Benchmark
from .options import EvalOptions


class Task(NamedTuple):
    title: str
    problems: list[Problem]
    samples: int  # for each problem
    temperature: float


def load(name: str, options: EvalOptions, rewards: Rewards) -> Task:
    """Takes the name of a benchmark, a file or a hub data set."""
    if name in BENCHMARKS:
        benchmark = BENCHMARKS[name]
        problems = _problems_of_a_benchmark(name, options, rewards)
    elif name.isidentifier() and not Path(name).exists():
        raise UserError(f"{name} is neither a file nor a benchmark. {arguments.suggestion(name, BENCHMARKS)}")
    else:
        benchmark = Benchmark(title=name, source=name)
        problems = _read(name, columns_of(options), options, rewards)

    samples = options.samples or benchmark.samples
    temperature = options.temperature
    if temperature is None:
        temperature = benchmarks.TEMPERATURE if samples > 1 else 0.0
    return Task(benchmark.title, problems[: options.limit], samples, temperature)


def _read(source: str | Path, columns: Columns, options: EvalOptions, rewards: Rewards) -> list[Problem]:
    read = functools.partial(data.read, source, encoding=options.encoding)
    return load_for(rewards.functions, str(source), read, columns).problems


def _with_the_instruction(problem: Problem) -> Problem:
    """Chat messages bring their own."""
    if problem.messages:
        return problem
    return dataclasses.replace(problem, prompt=benchmarks.INSTRUCTION.replace("{prompt}", problem.prompt))


def _problems_of_a_benchmark(name: str, options: EvalOptions, rewards: Rewards) -> list[Problem]:
    benchmark = BENCHMARKS[name]
    source = benchmarks.local_file(name, Path(options.data_dir).expanduser()) if options.data_dir else benchmark.source
    # Omni-MATH has a few gold answers whose backslash was swallowed.
    problems = _read(source, Columns(None, None, mend_backslashes=True), options, rewards)
    if len(problems) != benchmark.rows:
        ranks.say(
            f"Warning: {benchmark.title} has {len(problems):,} problems here, and {benchmark.rows:,} in the paper."
        )
    return problems if options.prompt_template is not None else list(map(_with_the_instruction, problems))
