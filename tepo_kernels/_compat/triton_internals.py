"""These functions wrap the private names of Triton's autotuner and interpreter that we rely on."""

import contextlib
import functools
import importlib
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


@functools.cache
def let_the_interpreter_count_with_any_numpy() -> None:
    """Before 3.7, Triton's interpreter turns a loop's bound into an int in a way that NumPy 2.4 refuses."""
    interpreter: Any = importlib.import_module("triton.runtime.interpreter")
    patch_the_tensor_class = interpreter._patch_lang_tensor

    def patch_and_mend(tensor_class: Any, *others: Any) -> None:
        patch_the_tensor_class(tensor_class, *others)
        tensor_class.__index__ = lambda tensor: int(tensor.handle.data.item())

    interpreter._patch_lang_tensor = patch_and_mend
