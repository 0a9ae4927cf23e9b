"""Released signatures and keys stay. `surface.json` is from commit e9633dd."""

import json
from pathlib import Path

import pytest

from . import surface

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text())


def test_nothing_released_has_changed():
    assert list(surface.breaks(RELEASED, surface.current())) == []


@pytest.mark.parametrize(
    "change",
    [
        lambda p: p[:-1],
        lambda p: [p[1], p[0], *p[2:]],
        lambda p: [*p[:-1], [*p[-1][:2], "'torch'"]],
        lambda p: [*p, ["needed", "KEYWORD_ONLY", None]],
    ],
    ids=["removed", "reordered", "another default", "a new requirement"],
)
def test_each_kind_of_break_is_noticed(change):
    name = "tepo_kernels.tepo_loss"
    assert list(surface.breaks(RELEASED, {**RELEASED, name: change(RELEASED[name])}))
