"""verl's configs refuse keys that they do not know, so the engine reads its options from the environment."""

import os

from ..._head.options import DEFAULT_MAX_LOGITS_BYTES


def max_logits_bytes() -> int:
    """Returns how many bytes of logits the fused head may hold at a time."""
    text = os.environ.get("TEPO_VERL_MAX_LOGITS_BYTES", "").strip()
    if not text:
        return DEFAULT_MAX_LOGITS_BYTES
    if not text.replace("_", "").isdecimal() or not int(text.replace("_", "")):
        raise ValueError(f"TEPO_VERL_MAX_LOGITS_BYTES is {text!r}, but must be a positive whole number of bytes.")
    return int(text.replace("_", ""))
