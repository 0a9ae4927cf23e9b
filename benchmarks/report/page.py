"""This module writes the report's page: what ran where, the problems, the targets, and then every case."""

from pathlib import Path

from harness import ResultsFile, as_markdown

from . import SECTIONS
from .section import TARGET


def _introduction(results: ResultsFile) -> list[str]:
    environment = results.environment
    versions = ", ".join(f"{package} {version}" for package, version in environment["versions"].items())
    paragraphs = [
        f"# tepo-kernels on {environment['device']}",
        f"Python {environment['python']}, {versions}. The type is {results.settings['dtype']} unless a case says "
        "otherwise. Each time is the median of turns in a shuffled order, for forward plus backward.",
    ]
    if results.settings["quick"]:
        paragraphs.append("**This is a rehearsal at small sizes. Its timings mean nothing.**")
    return paragraphs


def _summary(results: ResultsFile) -> list[str]:
    problems = []
    targets = []
    for case in results.cases:
        problems += [f"- `{case.section}`, {case.title}: {problem}" for problem in case.problems]
        targets += [f"- {case.title}. {note}" for note in case.notes if note.startswith(TARGET)]

    paragraphs = ["## Problems", "\n".join(problems) or "There were none in the cases below."]
    have_run = {case.section for case in results.cases}
    missing = [f"`{name}`" for name in SECTIONS if name not in have_run]
    if missing:
        paragraphs.append(f"These sections have not run: {', '.join(missing)}.")
    return [*paragraphs, "## Targets", "\n".join(targets)] if targets else paragraphs


def write(results: ResultsFile) -> Path:
    """Returns the page's path, which is beside the file of results."""
    paragraphs = _introduction(results) + _summary(results)
    for section in SECTIONS.values():
        cases = [as_markdown(case) for case in results.cases if case.section == section.name]
        if cases:
            paragraphs += [f"## {section.title}", *cases]

    path = results.path.with_suffix(".md")
    path.write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8")
    return path
