"""A checkpointed layer can run a long flat row in pieces, so that its backward holds one piece's activations.

`checkpoints` finds those layers, `cutting` chooses among them, and `counting` decides how many pieces a pass gets.
`layers` takes the place of a layer's `forward`, and gives each piece a checkpoint of its own. `weights` adds up their
gradients in fp32. The package `handover` carries keys, values and states from piece to piece.
"""

from .checkpoints import CheckpointedLayer, checkpointed_layers
from .layers import Pieces

__all__ = ["CheckpointedLayer", "Pieces", "checkpointed_layers"]
