"""These are the paper's seven benchmarks, with its protocol for each."""

from pathlib import Path
from typing import NamedTuple

from ..data.cells import name_key
from ..errors import UserError

TEMPERATURE = 0.6  # where a problem gets several samples; a single one is greedy
INSTRUCTION = "{prompt}\n\nReason step by step, and put the final answer in \\boxed{}."


class Benchmark(NamedTuple):
    title: str
    source: str
    rows: int | None = None  # in the paper
    samples: int = 1


BENCHMARKS = {
    "aime24": Benchmark("AIME24", "HuggingFaceH4/aime_2024:train", 30, 32),
    "aime25": Benchmark("AIME25", "yentinglin/aime_2025:train", 30, 32),
    "amc": Benchmark("AMC", "AI-MO/aimo-validation-amc:train", 83, 32),
    "math500": Benchmark("MATH-500", "HuggingFaceH4/MATH-500:test", 500),
    # The paper's average fits the rule-gradable subset. The hub has the whole set, of 4,428.
    "omni_math": Benchmark("Omni-MATH", "KbsdJames/Omni-MATH:test", 2821),
    "olympiadbench": Benchmark("OlympiadBench", "Hothan/OlympiadBench:OE_TO_maths_en_COMP:train", 675),
    "minerva": Benchmark("Minerva", "math-ai/minervamath:test", 272),
}


def local_file(name: str, folder: Path) -> Path:
    """Returns the file that has the benchmark's name, or else the only one that starts with it."""
    if not folder.is_dir():
        raise UserError(f"data_dir is {folder}, which is not a folder.")
    key = name_key(name)
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and name_key(path.stem).startswith(key)]
    files = [path for path in files if name_key(path.stem) == key] or files
    if len(files) != 1:
        names = ", ".join(path.name for path in files) or "none"
        raise UserError(f"{folder} needs one file whose name starts with {name}, and has {names}.")
    return files[0]
