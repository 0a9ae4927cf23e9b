"""A recipe's objective on one micro-batch."""

import functools
import inspect
from typing import Any

import torch
from torch import Tensor

from tepo_kernels import objectives
from tepo_kernels.trunk import Scorer

from ...recipes import Recipe
from .batches import MicroBatch, MiniBatch
from .mismatch import Mismatch


def takes(recipe: Recipe, argument: str) -> bool:
    return argument in inspect.signature(getattr(objectives, recipe.objective)).parameters


def scorer(model: Any, part: MicroBatch, recipe: Recipe) -> Scorer:
    return Scorer(
        model,
        part.ids,
        part.mask,
        temperature=recipe.temperature,
        pack=recipe.pack,
        fp32_logits=recipe.fp32_logits,
        support=part.support,
    )


def loss_and_clipped(
    trunk: Scorer, part: MicroBatch, whole: MiniBatch, recipe: Recipe, mismatch: Mismatch
) -> tuple[Tensor, Tensor]:
    """This micro-batch's share of the mini-batch's loss, and how many of its tokens the clip holds constant.

    A micro-batch with no old log-probs is on-policy, and takes them from this pass.
    """
    options: dict[str, Any] = {"num_tokens": whole.num_tokens, **recipe.objective_options}
    fresh = part.old_logp is None
    if recipe.objective == "tepo" and not (fresh and mismatch.changes_the_loss):
        loss, stats = trunk.loss_and_stats(part.old_logp, part.adv, all_live=not whole.has_dead, **options)
        if fresh and stats.entropy is not None:
            mismatch.note(part, stats.logp, stats.entropy)
        return loss, stats.clip_fraction * part.mask.sum()

    logp, *entropy = trunk.logprobs(fresh or takes(recipe, "entropy"))
    if fresh:
        mismatch.note(part, logp, *entropy)
    others = {"entropy": entropy and entropy[0], "ref_logp": part.ref_logp, "num_sequences": whole.num_sequences}
    options |= {name: value for name, value in others.items() if takes(recipe, name)}
    objective = functools.partial(getattr(objectives, recipe.objective), mask=part.mask, **options)

    # Whatever the objective, a token is clipped if its advantage does not reach its log-prob.
    probe = logp.detach().requires_grad_()
    effect = objective(probe, part.old_logp, part.adv) - objective(probe, part.old_logp, 0 * part.adv)
    clipped = (torch.autograd.grad(effect, probe)[0] == 0) & (part.adv != 0) & part.mask
    return objective(logp, part.old_logp, part.adv), clipped.sum()
