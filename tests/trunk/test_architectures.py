"""Every causal or image-text architecture that builds tiny is exact, or says that it is not."""

import pytest
from checks import architectures, image_architectures


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_no_architecture_is_silently_wrong():
    models = ((kind, architectures.build(kind)) for kind in architectures.KINDS)
    checks = (architectures.check_loss, architectures.check_sampler)
    outcomes = {kind: [check(model) for check in checks] for kind, model in models if model is not None}
    assert {kind: found for kind, found in outcomes.items() if "WRONG" in found} == {}
    flat, shared = (sum(f"{mode} trunk" in loss for loss, _ in outcomes.values()) for mode in ("flat", "shared"))
    assert len(outcomes) >= 176 and flat >= 120 and flat + shared >= 172  # as docs/packing.md says


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_no_image_text_architecture_is_silently_wrong():
    models = ((kind, image_architectures.build(kind)) for kind in image_architectures.KINDS)
    outcomes = {kind: image_architectures.check_loss(*built) for kind, built in models if built is not None}
    assert {kind: found for kind, found in outcomes.items() if not found.startswith("exact")} == {}
    assert len(outcomes) >= 32  # as docs/images.md says
    assert list(outcomes.values()).count("exact; flat trunk") >= 28
