"""This module computes a recipe's objective on one micro-batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tepo_kernels import objectives, trunk

from ...recipes import Recipe
from .batches import MicroBatch, MiniBatch
from .mismatch import Mismatch


class Loss(NamedTuple):
    value: Tensor  # the micro-batch's share of the mini-batch's loss
    clipped_tokens: Tensor  # how many of its tokens the clip holds constant
    kl: Tensor  # its share of the mean KL to the initial model, or 0 if the recipe needs none


def scorer_for(model: nn.Module, microbatch: MicroBatch, stop: trunk.Stop | None, recipe: Recipe) -> trunk.Scorer:
    """Returns what runs the micro-batch through the packed trunk."""
    prepared = trunk.prepare(model, microbatch.ids.device, pack=recipe.pack)
    attended = None
    if recipe.pack and prepared.rotary.paths:  # The frequencies depend on each row's length, without its padding.
        attended = microbatch.mask.flip(1).cumsum(1).flip(1) > 0
    batch = trunk.Batch(microbatch.ids, microbatch.mask, attended, support=microbatch.support)
    return trunk.Scorer(prepared, batch, max_layer_tokens=recipe.max_layer_tokens, stop=stop)


def head_options(recipe: Recipe) -> trunk.HeadOptions:
    return trunk.HeadOptions(
        temperature=recipe.temperature, max_logits_bytes=recipe.max_logits_bytes, fp32_logits=recipe.fp32_logits
    )


def loss_of(
    scorer: trunk.Scorer, microbatch: MicroBatch, minibatch: MiniBatch, recipe: Recipe, mismatch: Mismatch
) -> Loss:
    """A micro-batch that has no old log-probs is on-policy, and takes them from this pass."""
    needs_logprobs_first = recipe.needs_a_reference or (microbatch.old_logp is None and mismatch.changes_the_loss)
    if recipe.objective == "tepo" and not needs_logprobs_first:
        return _tepo_in_the_head(scorer, microbatch, minibatch, recipe, mismatch)
    return _from_logprobs(scorer, microbatch, minibatch, recipe, mismatch)


def _tepo_in_the_head(
    scorer: trunk.Scorer, microbatch: MicroBatch, minibatch: MiniBatch, recipe: Recipe, mismatch: Mismatch
) -> Loss:
    # If no rank has a row without an advantage, all can spare themselves the pass for such rows.
    zero_advantage = trunk.ZeroAdvantage.SCORE if minibatch.has_zero_advantages else trunk.ZeroAdvantage.TRAIN
    inputs = trunk.TepoInputs(microbatch.old_logp, microbatch.adv, minibatch.num_tokens, **recipe.objective_options)
    loss, stats = trunk.tepo_loss_and_stats(scorer, head_options(recipe), inputs, zero_advantage)
    if microbatch.old_logp is None:
        mismatch.take_as_old(microbatch, trunk.Logprobs(stats.logp, stats.entropy))
    return Loss(loss, stats.clip_fraction * microbatch.mask.sum(), loss.new_zeros(()))


def _from_logprobs(
    scorer: trunk.Scorer, microbatch: MicroBatch, minibatch: MiniBatch, recipe: Recipe, mismatch: Mismatch
) -> Loss:
    is_on_policy = microbatch.old_logp is None
    scores = trunk.logprobs(scorer, head_options(recipe), is_on_policy or recipe.objective_takes("entropy"))
    if is_on_policy:
        mismatch.take_as_old(microbatch, scores)

    on_request = {"entropy": scores.entropy, "ref_logp": microbatch.ref_logp, "num_sequences": minibatch.num_sequences}
    options: dict[str, Any] = {name: value for name, value in on_request.items() if recipe.objective_takes(name)}
    objective = functools.partial(
        getattr(objectives, recipe.objective),
        old_logp=microbatch.old_logp,
        mask=microbatch.mask,
        num_tokens=minibatch.num_tokens,
        **options,
        **recipe.objective_options,
    )
    loss = objective(scores.logp, adv=microbatch.adv)
    kl = _kl_to_the_reference(scores.logp, microbatch, minibatch)
    if recipe.added_kl_weight:
        loss = loss + recipe.added_kl_weight * kl
    return Loss(loss, _count_the_clipped(objective, scores.logp, microbatch), kl.detach())


def _kl_to_the_reference(logp: Tensor, microbatch: MicroBatch, minibatch: MiniBatch) -> Tensor:
    """Without advantages, the objective `kl` is its k3 estimate alone."""
    if microbatch.ref_logp is None:
        return logp.new_zeros(())
    no_advantages = torch.zeros_like(microbatch.adv)
    return objectives.kl(
        logp,
        None,
        no_advantages,
        microbatch.mask,
        ref_logp=microbatch.ref_logp,
        num_tokens=minibatch.num_tokens,
        beta=1.0,
    )


def _count_the_clipped(objective: Callable[..., Tensor], logp: Tensor, microbatch: MicroBatch) -> Tensor:
    """Whatever the objective, a token is clipped if its advantage does not reach its log-prob."""
    probe = logp.detach().requires_grad_()
    effect_of_the_advantages = objective(probe, adv=microbatch.adv) - objective(probe, adv=0 * microbatch.adv)
    (gradient,) = torch.autograd.grad(effect_of_the_advantages, probe)
    return ((gradient == 0) & (microbatch.adv != 0) & microbatch.mask).sum()
