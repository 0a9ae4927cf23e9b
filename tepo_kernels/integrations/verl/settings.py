"""verl's configs refuse keys that they do not know, so the engine reads its options from the environment."""

import os

from ..._head.options import DEFAULT_MAX_LOGITS_BYTES


def _count(variable: str, unit: str) -> int | None:
    text = os.environ.get(variable, "").strip()
    if not text:
        return None
    digits = text.replace("_", "")
    if not digits.isdecimal() or not int(digits):
        raise ValueError(f"{variable} is {text!r}, but must be a positive whole number of {unit}.")
    return int(digits)


def max_logits_bytes() -> int:
    """Returns how many bytes of logits the fused head may hold at a time."""
    return _count("TEPO_VERL_MAX_LOGITS_BYTES", "bytes") or DEFAULT_MAX_LOGITS_BYTES


def max_layer_tokens() -> int | None:
    """Returns how many tokens a checkpointed layer may run at once, or None if the trunk is to choose."""
    return _count("TEPO_VERL_MAX_LAYER_TOKENS", "tokens")
