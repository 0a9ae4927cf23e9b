"""How the trainer's log-probs before any update compare with the sampler's, and what is done about it."""

import torch
import torch.distributed as dist
from torch import Tensor

from .. import ranks
from ..errors import UserError
from ..recipes import Recipe
from .batches import MicroBatch

MAX_CORRECTION = 2.0


class Mismatch:
    """Of one rollout."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.sums = recipe, torch.zeros(3, device=ranks.device())
        self.changes_advantages = recipe.rollout_correction

    def note(self, part: MicroBatch, logp: Tensor, entropy: Tensor) -> None:
        """Makes these the micro-batch's old log-probs, and weighs its advantages."""
        part.old_logp = logp.detach()
        gap = part.old_logp - part.sampler_logp
        self.sums += torch.stack([part.mask.sum(), entropy.detach().sum(), gap.abs().sum()])
        if self.recipe.rollout_correction:
            part.adv = part.adv * gap.exp().clamp(max=MAX_CORRECTION)

    def check(self) -> dict[str, float]:
        """The metrics over all ranks, unless the sampler did not have this policy."""
        dist.all_reduce(sums := self.sums.clone())
        tokens, entropy, gap = sums.tolist()
        if not gap / tokens <= self.recipe.max_sampler_gap:  # NaN too
            raise UserError(
                f"The sampler's log-probs differ from the trainer's by {gap / tokens:.3g} on average, so its weights "
                "look stale or damaged. Try sampler=transformers; if rounding is the cause, raise max_sampler_gap."
            )
        return {"entropy": entropy / tokens, "sampler_gap": gap / tokens}
