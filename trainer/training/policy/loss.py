"""A recipe's objective on one micro-batch."""

import functools
import inspect
from typing import Any

import torch
from torch import Tensor

from tepo_kernels import objectives, trunk

from ...recipes import Recipe
from .batches import MicroBatch, MiniBatch
from .mismatch import Mismatch


def takes(recipe: Recipe, argument: str) -> bool:
    return argument in inspect.signature(getattr(objectives, recipe.objective)).parameters


def scorer(model: Any, part: MicroBatch, stop: trunk.Stop | None, recipe: Recipe) -> trunk.Scorer:
    prepared = trunk.prepare(model, part.ids.device, pack=recipe.pack)
    attended = None
    if recipe.pack and prepared.rotary.paths:  # The frequencies depend on each row's length, without its padding.
        attended = part.mask.flip(1).cumsum(1).flip(1) > 0
    batch = trunk.Batch(part.ids, part.mask, attended, support=part.support)
    return trunk.Scorer(prepared, batch, max_layer_tokens=recipe.max_layer_tokens, stop=stop)


def head_options(recipe: Recipe) -> trunk.HeadOptions:
    return trunk.HeadOptions(
        temperature=recipe.temperature, max_logits_bytes=recipe.max_logits_bytes, fp32_logits=recipe.fp32_logits
    )


def loss_and_clipped(
    scorer: trunk.Scorer, part: MicroBatch, whole: MiniBatch, recipe: Recipe, mismatch: Mismatch
) -> tuple[Tensor, Tensor]:
    """Returns this micro-batch's share of the mini-batch's loss, and how many of its tokens the clip holds constant.

    A micro-batch with no old log-probs is on-policy, and takes them from this pass.
    """
    options: dict[str, Any] = {"num_tokens": whole.num_tokens, **recipe.objective_options}
    on_policy = part.old_logp is None
    if recipe.objective == "tepo" and not (on_policy and mismatch.changes_the_loss):
        # If no rank has a row without an advantage, all can spare themselves the pass for such rows.
        zero_advantage = trunk.ZeroAdvantage.SCORE if whole.has_zero_advantages else trunk.ZeroAdvantage.TRAIN
        inputs = trunk.TepoInputs(part.old_logp, part.adv, **options)
        loss, stats = trunk.tepo_loss_and_stats(scorer, head_options(recipe), inputs, zero_advantage)
        if on_policy:
            mismatch.note(part, trunk.Logprobs(stats.logp, stats.entropy))
        return loss, stats.clip_fraction * part.mask.sum()

    scores = trunk.logprobs(scorer, head_options(recipe), with_entropy=on_policy or takes(recipe, "entropy"))
    if on_policy:
        mismatch.note(part, scores)
    others = {"entropy": scores.entropy, "ref_logp": part.ref_logp, "num_sequences": whole.num_sequences}
    options |= {name: value for name, value in others.items() if takes(recipe, name)}
    objective = functools.partial(getattr(objectives, recipe.objective), mask=part.mask, **options)

    # Whatever the objective, a token is clipped if its advantage does not reach its log-prob.
    probe = scores.logp.detach().requires_grad_()
    effect = objective(probe, part.old_logp, part.adv) - objective(probe, part.old_logp, 0 * part.adv)
    clipped = (torch.autograd.grad(effect, probe)[0] == 0) & (part.adv != 0) & part.mask
    return objective(scores.logp, part.old_logp, part.adv), clipped.sum()
