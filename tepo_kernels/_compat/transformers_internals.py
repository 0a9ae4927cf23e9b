"""These functions wrap the private names of transformers that we rely on."""

from collections.abc import Callable
from typing import Any


def attention_implementation(config: Any) -> str:
    """Returns the name of the attention that the layers of this config use, such as "sdpa"."""
    return str(config._attn_implementation)


def set_attention_implementation(config: Any, name: str) -> None:
    """Sets the attention of this config alone. A plain string would also set that of its sub-configs."""
    config._attn_implementation = {"": name}


CHECKPOINT_FUNCTION = "_gradient_checkpointing_func"


def checkpoint_function(layer: Any) -> Any:
    """Returns the function with which a layer checkpoints itself."""
    return getattr(layer, CHECKPOINT_FUNCTION)


def wrap_checkpointing(layer: Any, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> None:
    """Replaces the function with which a layer checkpoints itself by `wrap` of that function."""
    vars(layer)[CHECKPOINT_FUNCTION] = wrap(checkpoint_function(layer))
