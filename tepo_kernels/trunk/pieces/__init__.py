"""A checkpointed layer can run a long flat row in pieces, so that its backward holds one piece's activations.

`checkpoints` finds those layers, `cutting` chooses among them, and `counting` decides how many pieces a pass gets.
`layers` takes the place of a layer's `forward`, and gives each piece a checkpoint of its own. `cuts` chooses where the
pieces end, and `routes` says which earlier tokens each one needs. `handover` carries those tokens' keys, values and
states from piece to piece. `sums` adds up in fp32 the gradients that several pieces give to one tensor.
"""

from .checkpoints import CheckpointedLayer, checkpointed_layers
from .layers import Pieces

__all__ = ["CheckpointedLayer", "Pieces", "checkpointed_layers"]
