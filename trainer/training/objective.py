"""A recipe's objective on one micro-batch."""

import functools
import inspect
from typing import Any

import torch
from torch import Tensor

from tepo_kernels import objectives
from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_tepo_loss

from ..recipes import Recipe
from .batches import MicroBatch, MiniBatch


def takes(recipe: Recipe, argument: str) -> bool:
    return argument in inspect.signature(getattr(objectives, recipe.objective)).parameters


def loss_and_clipped(model: Any, part: MicroBatch, whole: MiniBatch, recipe: Recipe) -> tuple[Tensor, Tensor]:
    """This micro-batch's share of the mini-batch's loss, and how many of its tokens the clip holds constant."""
    options: dict[str, Any] = {"num_tokens": whole.num_tokens, **recipe.objective_options}
    if recipe.objective == "tepo":
        options.update(temperature=recipe.temperature, return_stats=True)
        loss, stats = causal_lm_tepo_loss(model, part.ids, part.old_logp, part.adv, part.mask, **options)
        return loss, stats.clip_fraction * part.mask.sum()

    with_entropy = takes(recipe, "entropy")
    logp = causal_lm_logprobs(model, part.ids, part.mask, temperature=recipe.temperature, return_entropy=with_entropy)
    if with_entropy:
        logp, options["entropy"] = logp
    others = {"ref_logp": part.ref_logp, "num_sequences": whole.num_sequences}
    options |= {name: value for name, value in others.items() if takes(recipe, name)}
    objective = functools.partial(getattr(objectives, recipe.objective), mask=part.mask, **options)

    # Whatever the objective, a token is clipped if its advantage does not reach its log-prob.
    probe = logp.detach().requires_grad_()
    effect = objective(probe, part.old_logp, part.adv) - objective(probe, part.old_logp, 0 * part.adv)
    clipped = (torch.autograd.grad(effect, probe)[0] == 0) & (part.adv != 0) & part.mask
    return objective(logp, part.old_logp, part.adv), clipped.sum()
