"""The softmax over the ids that a sampler could have drawn.

`forms` is the argument as it came, `candidates` the same made ready for a softmax, and `logits` the op on full logits.
"""

from .candidates import Candidates
from .forms import Support, SupportLike, read

__all__ = ["Candidates", "Support", "SupportLike", "read"]
