"""The keys of `tepo eval`."""

from pydantic import Field

from ..settings import Count, NonNegative, Settings
from .benchmarks import BENCHMARKS


class Options(Settings):
    data: list[str] = Field(default_factory=lambda: list(BENCHMARKS), min_length=1)
    """Benchmark names, problem files or hub data sets, with commas between."""
    data_dir: str | None = None
    """Read the benchmarks from files in this folder, and not from the hub."""
    limit: Count | None = None
    """Only the first problems of each set."""
    samples: Count | None = None
    """Responses to each problem. By default the paper's: 32 for AIME and AMC, else 1."""
    temperature: NonNegative | None = None
    """By default 0.6 for several samples, and greedy for one."""
    max_prompt_tokens: Count = 4096
    """A longer prompt is reported, and counts as wrong."""
    max_response_tokens: Count = 8192
    """A response also ends where the model's context does."""
    regrade: bool = False
    """Judge the responses saved in output_dir again, with no model."""
