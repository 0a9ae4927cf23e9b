"""The TEPO loss and its exact gradient, from two reads of the logits, or one on-policy."""

from ._head.chosen import linear_logprobs_at
from ._head.divergence.linear import linear_divergence_loss
from ._head.divergence.loss import DivergenceStats
from ._head.linear import linear_tepo_loss, linear_token_logprobs
from ._notices import FallbackWarning
from ._op.advantages import group_advantages
from ._op.chosen.logits import logprobs_at
from ._op.divergence.logits import token_divergence
from ._op.logprobs import token_logprobs
from ._op.loss import tepo_loss
from ._op.stats import TepoStats

__version__ = "0.1.0"
__all__ = [
    "DivergenceStats",
    "FallbackWarning",
    "TepoStats",
    "group_advantages",
    "linear_divergence_loss",
    "linear_logprobs_at",
    "linear_tepo_loss",
    "linear_token_logprobs",
    "logprobs_at",
    "tepo_loss",
    "token_divergence",
    "token_logprobs",
]
