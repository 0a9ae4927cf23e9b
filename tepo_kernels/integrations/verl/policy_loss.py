"""Registers the `tepo` policy loss. It sees only log-probs, so it brings the objective; the engine brings the speed."""

from typing import Any

from torch import Tensor
from verl.trainer.ppo.core_algos import register_policy_loss

from ... import tepo_loss


@register_policy_loss("tepo")
def _policy_loss(
    old_log_prob: Tensor,
    log_prob: Tensor,
    advantages: Tensor,
    response_mask: Tensor,
    loss_agg_mode: str = "token-mean",
    config: Any = None,
    rollout_is_weights: Tensor | None = None,
) -> tuple[Tensor, dict[str, float]]:
    if loss_agg_mode != "token-mean":
        raise ValueError(f"loss_agg_mode is {loss_agg_mode!r}, but TEPO is a mean over tokens; set it to 'token-mean'.")
    ranks = config.global_batch_info.get("dp_size", 1)
    num_tokens = config.global_batch_info.get("batch_num_tokens")
    if ranks > 1 and num_tokens is None:
        raise ValueError(f"global_batch_info has a dp_size of {ranks} but no batch_num_tokens, which TEPO divides by.")

    loss, stats = tepo_loss(
        log_prob,
        old_log_prob,
        advantages if rollout_is_weights is None else advantages * rollout_is_weights,
        response_mask,
        eps=config.clip_ratio if config.clip_ratio_low is None else config.clip_ratio_low,
        eps_high=config.clip_ratio if config.clip_ratio_high is None else config.clip_ratio_high,
        num_tokens=num_tokens,
        return_stats=True,
    )
    kl = (old_log_prob - stats.logp).where(response_mask.bool(), 0).sum() / response_mask.sum().clamp(min=1)
    metrics = {"actor/pg_clipfrac": stats.clip_fraction.item(), "actor/ppo_kl": kl.item()}
    return loss * ranks, metrics  # verl averages the ranks' gradients.
