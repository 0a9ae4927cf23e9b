"""These functions wrap the private names of transformers that we rely on."""

from collections.abc import Callable
from typing import Any


def attention_implementation(config: Any) -> str:
    """Returns the name of the attention that the layers of this config use, such as "sdpa"."""
    return str(config._attn_implementation)


def set_attention_implementation(config: Any, name: str) -> None:
    """Sets the attention of this config alone. A plain string would also set that of its sub-configs."""
    config._attn_implementation = {"": name}


def checkpoint_function(layer: Any) -> Any:
    """Returns the function with which a layer checkpoints itself."""
    return layer._gradient_checkpointing_func


def wrap_checkpointing(layer: Any, wrap: Callable[[Callable[..., Any]], Callable[..., Any]]) -> None:
    """Replaces the function with which a layer checkpoints itself by `wrap` of that function."""
    vars(layer)["_gradient_checkpointing_func"] = wrap(layer._gradient_checkpointing_func)
