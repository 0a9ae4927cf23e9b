"""This package holds what all benchmarks share. Importing it needs only torch and tqdm.

`command` reads a benchmark's options and runs its cases. `timing` lets contenders take turns, and `results` stores and
shows what they measure. `workloads` and `models` make the batches and the models, and need transformers.
"""

from .command import DTYPES, Setup, arguments, parser, run, silence_transformers
from .memory import fits
from .results import Case, Result, ResultsFile, as_markdown, markdown_table
from .timing import Contender, Measurement, Outcome, add_queued_times, measure, race, take_turns

__all__ = [
    "DTYPES",
    "Case",
    "Contender",
    "Measurement",
    "Outcome",
    "Result",
    "ResultsFile",
    "Setup",
    "add_queued_times",
    "arguments",
    "as_markdown",
    "fits",
    "markdown_table",
    "measure",
    "parser",
    "race",
    "run",
    "silence_transformers",
    "take_turns",
]
