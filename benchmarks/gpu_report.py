"""Checks every back end and the packed trunk on a GPU, times them at real sizes, and writes a page of the results.

It needs only torch, Triton and transformers, and no network. `--quick --device cpu` rehearses all of it.
"""

import argparse
import sys
from pathlib import Path

# A checkout serves as it is, without being installed.
sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

import harness
from report import SECTIONS, running


def positive_minutes(text: str) -> float:
    minutes = float(text)
    if not 0 < minutes < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return minutes


def main() -> int:
    parser = harness.parser(__doc__, cpu_dtype="bf16")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="the sections to run")
    parser.add_argument("--minutes", type=positive_minutes, default=8, help="the most time that all of them may take")
    args, setup = harness.arguments(parser)
    if setup.on_a_cpu and not setup.quick:
        parser.error("the real sizes need a GPU; to rehearse on the CPU, add --quick")
    if setup.quick:
        setup = setup._replace(repeats=1)

    sections = [section for name, section in SECTIONS.items() if name in args.only]
    return int(not running.run_all(sections, setup, args.output, 60 * args.minutes))


if __name__ == "__main__":
    sys.exit(main())
