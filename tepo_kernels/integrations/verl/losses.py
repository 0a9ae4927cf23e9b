"""This module says what a loss of verl's allows us to save. Of a policy loss that is not listed, nothing is assumed."""

from collections.abc import Callable
from typing import Any, NamedTuple

from verl.workers.utils.losses import ppo_loss

from ...trunk import ZeroAdvantage
from . import distillation

# These are sums over rows, divided by counts of the whole step. The others take means or pick tokens in a micro-batch.
_SUMS_OVER_ROWS = {"tepo", "vanilla", "dppo_tv", "dppo_kl", "gspo", "sapo", "gpg", "cispo", "dro", "bypass_mode"}

# These give no gradient to a row without an advantage. dro and kl_cov pull such a row towards its old log-probs.
_NO_GRADIENT_WITHOUT_ADVANTAGE = (_SUMS_OVER_ROWS - {"dro"}) | {"geo_mean", "clip_cov"}

# These still read such a row's log-probs, to choose or to weigh the other rows' tokens.
_READ_EVERY_ROW = {"clip_cov", "bypass_mode"}


class LossTraits(NamedTuple):
    zero_advantage: ZeroAdvantage
    ties_rows_together: str | None = None  # the setting under which a row's loss depends on its micro-batch


def is_known(loss_function: Callable[..., Any] | None) -> bool:
    """Says whether this is verl's policy loss, its top-k distillation, or no loss.

    Another loss might read the prompts' log-probs, or logits.
    """
    if loss_function is None or getattr(loss_function, "func", None) is ppo_loss:
        return True
    return distillation.loss_config(loss_function) is not None


def traits(loss_function: Any, outputs_are_read: bool) -> LossTraits:
    """Describes a known loss. With `outputs_are_read`, someone wants every row's log-probs or entropy."""
    if loss_function is None:
        return LossTraits(ZeroAdvantage.SCORE)
    config = loss_function.keywords["config"]
    name = config.policy_loss.get("loss_mode", "vanilla")

    teacher = distillation.loss_config(loss_function)
    if teacher is not None:  # The teacher gives every row a gradient, perhaps through a policy loss of its own.
        names = [name, teacher.policy_loss_mode] if teacher.use_policy_gradient else [name]
        causes = (_what_ties_rows_together(each, config) for each in names)
        return LossTraits(ZeroAdvantage.TRAIN, next(filter(None, causes), None))

    if name not in _NO_GRADIENT_WITHOUT_ADVANTAGE or config.use_kl_loss or config.entropy_coeff:
        zero_advantage = ZeroAdvantage.TRAIN
    elif outputs_are_read or name in _READ_EVERY_ROW:
        zero_advantage = ZeroAdvantage.SCORE
    else:
        zero_advantage = ZeroAdvantage.SKIP
    return LossTraits(zero_advantage, _what_ties_rows_together(name, config))


def _what_ties_rows_together(name: str, config: Any) -> str | None:
    if name not in _SUMS_OVER_ROWS:
        return f"the policy loss {name}"
    if config.loss_agg_mode == "seq-mean-token-sum-norm" and config.loss_scale_factor is None:
        return "seq-mean-token-sum-norm without a loss_scale_factor"
    correction = config.policy_loss.get("rollout_correction", None) or {}
    if name == "bypass_mode" and correction.get("rollout_is_batch_normalize", False):
        return "rollout_is_batch_normalize"
    return None
