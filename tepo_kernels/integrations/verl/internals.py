"""These functions wrap the private names of verl that we rely on. A name that has moved raises an error."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any


def autocast_dtype(engine: Any) -> Any:
    return engine._autocast_dtype


def uses_quantisation_aware_training(engine: Any) -> bool:
    return bool(engine._qat_enabled)


def gradient_sync(engine: Any, is_last_microbatch: bool) -> AbstractContextManager[Any]:
    """Returns the context in which the engine reduces the gradients, or only accumulates them."""
    return engine._gradient_sync_context(is_last_micro_batch=is_last_microbatch)


def data_parallel_size(trainer: Any) -> int:
    """Returns the number of ranks among which verl's driver divides a batch."""
    return 1 + int(max(trainer.actor_rollout_wg._dispatch_info["actor"]))


def wrap_balancing(trainer_class: Any, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> None:
    """Replaces the method with which verl's driver orders a batch by `wrap` of that method."""
    trainer_class._balance_batch = wrap(trainer_class._balance_batch)
