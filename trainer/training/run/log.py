"""This module writes the logs that grow step by step."""

import contextlib
import math
from pathlib import Path

from ... import ranks, storage
from ...recipes import Recipe
from ...responses import Group
from . import boards
from .boards import Board, LoggedSample

_GROUPS_SHOWN = 2  # of each step


def _best_and_worst(step: int, group: Group) -> list[LoggedSample]:
    scored = [response for response in group.responses if not math.isnan(response.score)]
    if not scored:
        return []
    best = max(scored, key=lambda response: response.score)
    worst = min(scored, key=lambda response: response.score)
    problem = group.problem
    return [
        LoggedSample(step=step, prompt=problem.prompt, answer=problem.answer, response=shown.text, reward=shown.score)
        for shown in ([best] if best is worst else [best, worst])
    ]


class Log:
    """Rank 0 writes. Opening the log forgets every step from `first_step` on, which the run is about to repeat."""

    def __init__(self, folder: Path, first_step: int, recipe: Recipe) -> None:
        self._metrics = folder / "metrics.jsonl"
        self._samples = folder / "samples.jsonl"
        self._ending = folder / storage.ENDING
        self._boards: list[Board] = []
        ranks.on_first(lambda: self._open(folder, first_step, recipe))

    def _open(self, folder: Path, first_step: int, recipe: Recipe) -> None:
        self._boards = boards.create(folder, first_step, recipe)
        self._ending.unlink(missing_ok=True)
        for path in (self._metrics, self._samples):
            storage.write_rows(path, [row for row in storage.read_rows(path) if row["step"] < first_step])

    def write(self, step: int, metrics: dict[str, float], groups: list[Group]) -> None:
        if ranks.rank() > 0:
            return
        finite = {name: value for name, value in metrics.items() if math.isfinite(value)}  # JSON has no NaN.
        storage.append_rows(self._metrics, [{"step": step, **finite}])

        samples = []
        for group in groups[:_GROUPS_SHOWN]:
            samples += _best_and_worst(step, group)
        storage.append_rows(self._samples, samples)
        for board in self._boards:
            board.write(step, finite, samples)

    def note_the_ending(self, ending: str) -> None:
        if ranks.rank() == 0:
            with contextlib.suppress(OSError):  # A full disk may be what ended the run.
                storage.write_json(self._ending, {"ending": ending})

    def close(self) -> None:
        for board in self._boards:
            board.close()
