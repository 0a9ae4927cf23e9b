"""This module asks vLLM for top-p and top-k, and reads back each token's support.

Its second model runner returns the support itself. The first, which a CPU and some models get before 0.34, returns
log-probs, and those of the other tokens are -inf.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .base import Sample, Truncation

_IMPOSSIBLE = -9999.0  # some of vLLM's paths write -inf so


class Nucleus(NamedTuple):
    truncation: Truncation | None
    vocab: int
    returns_masks: bool = False

    def options(self, temperature: float) -> dict[str, Any]:
        """Returns options of `SamplingParams`. An engine that returns masks insists on a temperature and a top_k."""
        if not self.truncation or not temperature:
            greedy = {"temperature": 1.0, "top_k": 1} if self.returns_masks else {"temperature": temperature}
            return {"logprobs": 0, **greedy}
        top_p, top_k, keep_support = self.truncation
        # Logits that tie with the last of the top k stay too.
        listed = min(2 * (top_k or self.vocab), self.vocab) if keep_support and not self.returns_masks else 0
        cut = {"top_p": top_p or 1.0, "top_k": top_k or (self.vocab if self.returns_masks else 0)}
        return {"temperature": temperature, "logprobs": listed, **cut}

    def sample(self, output: Any, temperature: float) -> Sample:
        tokens = list(output.token_ids)
        logp = [at[token].logprob for token, at in zip(tokens, output.logprobs, strict=True)]
        if not (self.truncation and self.truncation.keep_support and temperature):
            return Sample(tokens, logp)
        if self.returns_masks:
            support = output.sampling_mask.token_ids[: len(tokens)]
        else:
            support = [[token for token in at if at[token].logprob > _IMPOSSIBLE] for at in output.logprobs]
        return Sample(tokens, logp, [np.array(ids, np.int32) for ids in support])


def start(create: Callable[..., Any], truncation: Truncation | None) -> tuple[Any, Nucleus]:
    """`create` makes the engine, given its last options."""
    masks = bool(truncation and truncation.keep_support)
    try:
        engine = create(**({"return_sampling_mask": True} if masks else {}))
    except ValueError as error:  # Its config raises this, before anything is loaded.
        if not (masks and "Model Runner V2" in str(error)):
            raise
        masks = False
        engine = create(max_logprobs=-1)
        if truncation and not truncation.top_k:
            warnings.warn(
                "This vLLM engine must list every token to give top_p's support; top_k bounds that.", stacklevel=2
            )
    return engine, Nucleus(truncation, engine.llm_engine.model_config.get_vocab_size(), masks)
