"""What a loss of verl's allows. Of a policy loss that is not listed here, nothing is assumed."""

from collections.abc import Callable
from typing import Any, NamedTuple

from verl.workers.utils.losses import ppo_loss

# Sums over rows, divided by counts of the whole step. The others take means, or pick tokens, within a micro-batch.
_SUMS = {"tepo", "vanilla", "dppo_tv", "dppo_kl", "gspo", "sapo", "gpg", "cispo", "dro", "bypass_mode"}
# A row with no advantage gets no gradient. dro and kl_cov pull it towards its old log-probs.
_SPARE_DEAD_ROWS = _SUMS - {"dro"} | {"geo_mean", "clip_cov"}


class Freedom(NamedTuple):
    pinned_by: str | None = None  # why rows must stay in the micro-batches that verl gives them
    dead_need_a_graph: bool = False
    dead_need_values: bool = True


def is_known(loss_function: Callable[..., Any] | None) -> bool:
    """Any other might read the prompts' log-probs, or the logits."""
    return loss_function is None or getattr(loss_function, "func", None) is ppo_loss


def freedom(loss_function: Any, outputs_are_read: bool) -> Freedom:
    if loss_function is None:
        return Freedom()
    config = loss_function.keywords["config"]
    name, pinned_by = config.policy_loss.get("loss_mode", "vanilla"), None
    correction = config.policy_loss.get("rollout_correction", None) or {}
    if name not in _SUMS:
        pinned_by = f"the policy loss {name}"
    elif config.loss_agg_mode == "seq-mean-token-sum-norm" and config.loss_scale_factor is None:
        pinned_by = "seq-mean-token-sum-norm without a loss_scale_factor"
    elif name == "bypass_mode" and correction.get("rollout_is_batch_normalize", False):
        pinned_by = "rollout_is_batch_normalize"
    graph = name not in _SPARE_DEAD_ROWS or bool(config.use_kl_loss or config.entropy_coeff)
    return Freedom(pinned_by, graph, graph or outputs_are_read or name in ("clip_cov", "bypass_mode"))
