"""TRL finds a rollout's old log-probs in a pass of their own. We skip that pass for the rows that it would repeat.

Until the weights move, the log-probs of the training pass are the old log-probs. Only the rows that later optimiser
steps train need a pass of their own, just before the first step ends.
"""

from torch import Tensor

from .rollout import Rollout, TokenTable


class DeferredOldLogp:
    """Collects the old log-probs of a rollout for which TRL has none."""

    def __init__(self, rollout: Rollout) -> None:
        self.table = TokenTable(rollout)
        self.is_on_policy = True  # The weights are still those that sampled the rollout.
        self.unscored_batches = set(range(len(rollout.batches)))  # of TRL's micro-batches

    def keep(self, rows: list[int], logp: Tensor, was_scored: Tensor) -> None:
        if self.is_on_policy:
            self.table.write(rows, logp, was_scored)

    def of(self, rows: list[int], current_logp: Tensor) -> Tensor:
        """Returns the rows' old log-probs. A row that needed none gets its current ones, and so a ratio of 1."""
        old_logp = self.table.read(rows, current_logp.shape[1])
        return old_logp.where(~old_logp.isnan(), current_logp.detach())
