"""These records hold what a trainer must remember between the calls that TRL makes of it."""

import collections
import dataclasses

from .old_logp import DeferredOldLogp
from .rollout import Rollout
from .schedule import Schedule


@dataclasses.dataclass
class Generation:
    """Describes TRL's generation while it is going on. TRL may then ask for old and reference log-probs."""

    widest_to_defer: float  # The old log-probs of a batch that is no wider may be deferred.
    deferred_old_logp: bool = False


@dataclasses.dataclass
class StepState:
    """Describes the running optimiser step, and the rollout on which it trains."""

    generation: Generation | None = None
    rollout: Rollout | None = None
    old_logp_is_missing: bool = False  # The last generation for training has deferred them.
    old_logp: DeferredOldLogp | None = None  # of the rollout, if they were deferred
    schedule: Schedule | None = None
    microbatches_left: int = 0
    needs_trl_forward: bool = False  # for the running micro-batch, on some rank
    compared_with_trl: set[str] = dataclasses.field(default_factory=set)  # "text" and "images"
    tokens: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)  # "padded" and "run"
