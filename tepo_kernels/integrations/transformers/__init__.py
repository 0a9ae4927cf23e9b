"""These functions take a transformers causal language model, and run it without padding, repeats or logits."""

from .part import Part
from .step import causal_lm_microbatches, causal_lm_parts, model_inputs_of_rows
from .whole import causal_lm_divergence, causal_lm_logprobs, causal_lm_logprobs_at, causal_lm_tepo_loss

__all__ = [
    "Part",
    "causal_lm_divergence",
    "causal_lm_logprobs",
    "causal_lm_logprobs_at",
    "causal_lm_microbatches",
    "causal_lm_parts",
    "causal_lm_tepo_loss",
    "model_inputs_of_rows",
]
