"""A model and rows in, log-probs or the loss out, without the work that cannot change them.

The adapters and the trainer use these names and no others. They are not public.

    scorer        the door: which rows need a graph, and which head
    microbatches  which rows run together
    proof         what a model allows, found by `trial`
    batch         picks a `layout` of the rows, whose distinct prefixes `tree` finds
    forward       runs it, with `attention` on a flat row, or sharing the `positionwise` modules
"""

from .attention import without_cudnn
from .causal_lm import MODELS_OWN, note_cast_to_fp32
from .layout import Mode
from .microbatches import Planner
from .proof import describe, mode
from .scorer import Scorer
from .trial import Rounding

__all__ = [
    "MODELS_OWN",
    "Mode",
    "Planner",
    "Rounding",
    "Scorer",
    "describe",
    "mode",
    "note_cast_to_fp32",
    "without_cudnn",
]
