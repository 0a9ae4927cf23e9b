"""This module reads the options that all benchmarks have, and shows and saves each case as it ends."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .results import Case, ResultsFile, as_markdown

DTYPES = {"bf16": torch.bfloat16, "fp32": torch.float32}


class Setup(NamedTuple):
    """Says where and how a benchmark runs."""

    device: torch.device
    dtype: torch.dtype
    repeats: int
    quick: bool = False

    @property
    def on_a_cpu(self) -> bool:
        return self.device.type == "cpu"

    @property
    def dtype_name(self) -> str:
        return next(name for name, dtype in DTYPES.items() if dtype == self.dtype)


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def parser(description: str | None, repeats: int = 3, cpu_dtype: str = "fp32") -> argparse.ArgumentParser:
    """Returns a parser with the common options. Without --dtype, a GPU uses bf16 and a CPU uses `cpu_dtype`."""
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("--quick", action="store_true", help="use small sizes, to see that it runs")
    options.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    options.add_argument("--dtype", choices=DTYPES, help=f"by default bf16 on a GPU, and {cpu_dtype} on a CPU")
    options.add_argument("--repeats", type=_count, default=repeats, help="how many turns each contender takes")
    options.add_argument("--output", type=Path, help="a .json file or a folder for it; by default runs/")
    options.set_defaults(cpu_dtype=cpu_dtype)
    return options


def arguments(options: argparse.ArgumentParser) -> tuple[argparse.Namespace, Setup]:
    """Parses the command line. A quick run gets a file of its own, so that it never replaces real results."""
    args = options.parse_args()
    if args.device.type == "cuda" and not torch.cuda.is_available():
        options.error(f"--device is {args.device}, but torch {torch.__version__} finds no GPU")

    output = args.output or Path("runs")
    name = Path(options.prog).stem + ("-quick" if args.quick else "")
    args.output = output if output.suffix == ".json" else output / f"{name}.json"

    dtype = args.dtype or (args.cpu_dtype if args.device.type == "cpu" else "bf16")
    return args, Setup(args.device, DTYPES[dtype], args.repeats, args.quick)


def run(cases: Iterable[Case], output: Path, setup: Setup, **settings: Any) -> ResultsFile:
    """Shows and saves each case as it ends. If any has a problem, the process exits with status 1 after the last."""
    results = ResultsFile.open(output, setup.device, dtype=setup.dtype_name, quick=setup.quick, **settings)
    print(results.environment)
    problems = []
    for case in cases:
        results.add(case)
        print(f"\n{as_markdown(case)}", flush=True)
        problems += case.problems

    print(f"\nSaved {output}")
    if problems:
        raise SystemExit("\n".join(problems))
    return results


def silence_transformers() -> None:
    import transformers  # The ops' benchmarks do not need it.

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
