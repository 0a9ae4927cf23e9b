"""This module keeps Triton's autotuner from remembering what it measures on unrepresentative inputs."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def forgetting_autotuning() -> Iterator[None]:
    """Gives every autotuned kernel a scratch cache, and discards it afterwards.

    Libraries such as flash-linear-attention leave the sequence length out of their tuning keys. Settings that were
    tuned on a few tokens would therefore serve all later batches, and later runs too if they reached the disk.
    """
    module = sys.modules.get("triton.runtime.autotuner")
    if module is None:
        yield
        return

    run = module.Autotuner.run
    scratch_caches: dict[Any, dict[Any, Any]] = {}

    def run_with_a_scratch_cache(tuner: Any, *args: Any, **kwargs: Any) -> Any:
        cache = tuner.cache
        caches_on_disk = tuner.cache_results
        tuner.cache = scratch_caches.setdefault(tuner, dict(cache))
        tuner.cache_results = False
        try:
            return run(tuner, *args, **kwargs)
        finally:
            tuner.cache = cache
            tuner.cache_results = caches_on_disk

    module.Autotuner.run = run_with_a_scratch_cache
    try:
        yield
    finally:
        module.Autotuner.run = run
