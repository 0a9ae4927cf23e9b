"""How the trainer's log-probs before any update compare with the sampler's, and what is done about it."""

import math

import torch
import torch.distributed as dist

from tepo_kernels.trunk import Logprobs

from ... import ranks
from ...errors import UserError
from ...recipes import Recipe
from .batches import MicroBatch

MAX_CORRECTION = 2.0


class Mismatch:
    """Of one rollout."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.sums = recipe, torch.zeros(5, device=ranks.device())
        self.masks = recipe.mismatch_low is not None or recipe.mismatch_high is not None
        self.changes_the_loss = recipe.rollout_correction or self.masks

    def note(self, part: MicroBatch, scores: Logprobs) -> None:
        """Makes these the micro-batch's old log-probs, weighs its advantages, and masks responses outside the band."""
        logp, entropy = scores
        assert entropy is not None
        part.old_logp = logp.detach()
        gap = part.old_logp - part.sampler_logp
        lengths = part.mask.sum(1)
        ratio = (gap.sum(1) / lengths).exp()  # NaN for a filler, which is then neither in nor out
        outside = (ratio < (self.recipe.mismatch_low or 0)) | (ratio > (self.recipe.mismatch_high or math.inf))
        self.sums += torch.stack([x.sum() for x in (lengths, entropy.detach(), gap.abs(), lengths > 0, outside)])
        part.mask = part.mask & ~outside[:, None]
        if self.recipe.rollout_correction:
            part.adv = part.adv * gap.exp().clamp(max=MAX_CORRECTION)

    def check(self) -> dict[str, float]:
        """The metrics over all ranks, unless the sampler did not have this policy."""
        dist.all_reduce(sums := self.sums.clone())
        tokens, entropy, gap, responses, outside = sums.tolist()
        if not gap / tokens <= self.recipe.max_sampler_gap:  # NaN too
            raise UserError(
                f"The sampler's log-probs differ from the trainer's by {gap / tokens:.3g} on average, so its weights "
                "look stale or damaged. Try sampler=transformers; if rounding is the cause, raise max_sampler_gap."
            )
        masked = {"mismatch_fraction": outside / responses} if self.masks else {}
        return {"entropy": entropy / tokens, "sampler_gap": gap / tokens} | masked
