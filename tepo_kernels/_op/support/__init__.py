"""These modules take the softmax over the ids that a sampler could have drawn.

`forms` reads the argument as it came, `candidates` makes it ready for a softmax, and `logits` is the op on full logits.
"""

from .candidates import Candidates
from .forms import Support, SupportLike, checked_support

__all__ = ["Candidates", "Support", "SupportLike", "checked_support"]
