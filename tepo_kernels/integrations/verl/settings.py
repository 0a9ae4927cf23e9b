"""verl's configs refuse keys that they do not know, so the engine reads its options from the environment."""

import os

from ... import trunk
from ..._head.options import DEFAULT_MAX_LOGITS_BYTES


def _count(variable: str, default: int, unit: str) -> int:
    text = os.environ.get(variable, "").strip()
    if not text:
        return default
    digits = text.replace("_", "")
    if not digits.isdecimal() or not int(digits):
        raise ValueError(f"{variable} is {text!r}, but must be a positive whole number of {unit}.")
    return int(digits)


def max_logits_bytes() -> int:
    """Returns how many bytes of logits the fused head may hold at a time."""
    return _count("TEPO_VERL_MAX_LOGITS_BYTES", DEFAULT_MAX_LOGITS_BYTES, "bytes")


def max_layer_tokens() -> int:
    """Returns how many tokens a checkpointed layer may run at once."""
    return _count("TEPO_VERL_MAX_LAYER_TOKENS", trunk.DEFAULT_MAX_LAYER_TOKENS, "tokens")
