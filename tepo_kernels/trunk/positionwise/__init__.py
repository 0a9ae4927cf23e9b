"""For a model that cannot run as one flat row: what mixes tokens sees padded rows, and the rest each prefix once.

Every copy of a token is the same function of the weights, so the gradient is exact. `discovery` finds the modules by
trial, and `sharing` runs them.
"""

from .discovery import discovering
from .sharing import Modules, Pass

__all__ = ["Modules", "Pass", "discovering"]
