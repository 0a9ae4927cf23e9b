"""This is what our attention and our mixers know about the pass that calls them."""

from .. import recomputation
from ..base import Pass
from .row import FlatRow


class FlatPass(Pass):
    """Runs a prefix tree as one row."""

    def __init__(self, whole_row: FlatRow) -> None:
        super().__init__()
        self.whole_row = whole_row
        self._has_served = False

    @property
    def row(self) -> FlatRow:
        """These are the tokens that the running layer has been given."""
        return recomputation.running_piece() or self.whole_row

    def serve(self) -> None:
        """Our attention and our mixers call this whenever they follow the tree."""
        self._has_served = True
        if recomputation.is_under_an_unknown_checkpoint():
            self.refuse("a layer runs under a checkpoint that we cannot follow")

    def end_forward(self) -> None:
        if not self._has_served:
            self.refuse("it does not use transformers' attention interface")
        super().end_forward()
