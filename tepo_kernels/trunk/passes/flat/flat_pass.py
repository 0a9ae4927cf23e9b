"""This is what our attention and our mixers know about the pass that calls them."""

from ...plan.tree import Tree
from .. import recomputation
from ..base import Pass
from .row import FlatRow


class FlatPass(Pass):
    """Runs `tree` as one row.

    Args:
        tree: The prefix tree.
        isolate_nan: Use only kernels that read nothing beyond a sequence's own tokens.
        image_blocks: Where the images are in the row, if token types tell the model so.
    """

    def __init__(self, tree: Tree, isolate_nan: bool, image_blocks: list[slice] | None) -> None:
        super().__init__()
        self.whole_row = FlatRow(tree, not isolate_nan, image_blocks)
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
