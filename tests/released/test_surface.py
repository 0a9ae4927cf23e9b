"""Released signatures and keys stay. Each file in `surfaces` is named for its release's commit."""

import json
from pathlib import Path

import pytest

from . import surface

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("surfaces/*.json"))}
RELEASED = RELEASES["e9633dd"]

# CHANGELOG.md tells users of these new defaults.
ANNOUNCED = {("max_layer_tokens", "4096"): "None"}


def as_announced(parameters):
    return [[name, kind, ANNOUNCED.get((name, default), default)] for name, kind, default in parameters]


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_released_has_changed(release):
    released = {name: as_announced(parameters) for name, parameters in RELEASES[release].items()}
    assert list(surface.breaks(released, surface.current())) == []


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
