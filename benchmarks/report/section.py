"""This module describes a section of the report, and the targets that its cases are held to."""

from typing import NamedTuple

from harness import Case, Setup

TARGET = "Target"  # A note that starts with this is also listed at the top of the page.


class Section(NamedTuple):
    name: str
    function: str  # as module:name
    weight: float  # Its share of the time is in proportion to this. The weights add up to the default in seconds.
    title: str


def note_target(case: Case, setup: Setup, target: str, measured: str, is_met: bool) -> None:
    """The targets are for real sizes in bf16, and for contenders that agree."""
    if setup.quick or setup.dtype_name != "bf16" or case.problems:
        verdict = "not judged"
    else:
        verdict = "met" if is_met else "**missed**"
    case.notes.append(f"{TARGET} {verdict}: {target}. Measured: {measured}.")
