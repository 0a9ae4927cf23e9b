"""These functions wrap the private names of transformers that we rely on."""

from collections.abc import Callable
from typing import Any

# A config keeps the name of its layers' attention, such as "sdpa", under this key of its `vars`.
ATTENTION_IMPLEMENTATION = "_attn_implementation_internal"

CHECKPOINT_FUNCTION = "_gradient_checkpointing_func"


def checkpoint_function(layer: Any) -> Any:
    """Returns the function with which a layer checkpoints itself."""
    return getattr(layer, CHECKPOINT_FUNCTION)


def wrap_checkpointing(layer: Any, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> None:
    """Replaces the function with which a layer checkpoints itself by `wrap` of that function."""
    vars(layer)[CHECKPOINT_FUNCTION] = wrap(checkpoint_function(layer))
