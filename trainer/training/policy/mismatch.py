"""This module compares the trainer's log-probs before any update with the sampler's, and acts on the difference."""

import math

import torch
import torch.distributed as dist

from tepo_kernels.trunk import Logprobs

from ... import ranks
from ...errors import UserError
from ...recipes import Recipe
from .batches import MicroBatch

_MAX_CORRECTION = 2.0


class Mismatch:
    """Sums up the difference over one rollout."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.has_a_band = recipe.mismatch_low is not None or recipe.mismatch_high is not None
        self.changes_the_loss = recipe.rollout_correction or self.has_a_band
        self._sums = torch.zeros(5, device=ranks.device())  # `check` names them.

    def take_as_old(self, microbatch: MicroBatch, scores: Logprobs) -> None:
        """Makes these the micro-batch's old log-probs, weighs its advantages, and masks responses outside the band."""
        assert scores.entropy is not None
        microbatch.old_logp = scores.logp.detach()
        gap = microbatch.old_logp - microbatch.sampler_logp
        lengths = microbatch.mask.sum(1)

        ratio = (gap.sum(1) / lengths).exp()  # It is NaN for a filler, which is then neither inside nor outside.
        is_outside = (ratio < (self.recipe.mismatch_low or 0)) | (ratio > (self.recipe.mismatch_high or math.inf))
        terms = (lengths, scores.entropy.detach(), gap.abs(), lengths > 0, is_outside)
        self._sums += torch.stack([term.sum() for term in terms])

        microbatch.mask = microbatch.mask & ~is_outside[:, None]
        if self.recipe.rollout_correction:
            microbatch.adv = microbatch.adv * gap.exp().clamp(max=_MAX_CORRECTION)

    def check(self) -> dict[str, float]:
        """Returns the metrics over all ranks. It raises if the sampler cannot have had this policy."""
        sums = self._sums.clone()
        dist.all_reduce(sums)
        tokens, entropy, gap, responses, responses_outside = sums.tolist()

        mean_gap = gap / tokens
        if math.isnan(mean_gap) or mean_gap > self.recipe.max_sampler_gap:
            raise UserError(
                f"The sampler's log-probs differ from the trainer's by {mean_gap:.3g} on average, so its weights "
                "look stale or damaged. Try sampler=transformers; if rounding is the cause, raise max_sampler_gap."
            )
        metrics = {"entropy": entropy / tokens, "sampler_gap": mean_gap}
        if self.has_a_band:
            metrics["mismatch_fraction"] = responses_outside / responses
        return metrics
