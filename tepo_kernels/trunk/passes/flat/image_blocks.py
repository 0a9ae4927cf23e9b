"""In some models, such as Gemma-3, the tokens of one image attend to each other in both directions.

Those tokens are a *block*. The flat row first gets causal attention, and each block's results are then computed again.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from ...plan.tree import Tree
from .buckets import without_cudnn
from .gathering import Index, gathering
from .segments import Reach


def reach_with_images(
    allows: Callable[..., Tensor], blocks: list[slice], length: int, window: int | None, device: torch.device | None
) -> Reach | None:
    """Asks the model's mask function about the edges of the first block and of the window, and says what it computes.

    Returns None if it is none of the masks that we know.
    """
    block = blocks[0] if blocks else slice(0, 0)
    edges = [0, length - 1, block.start, block.stop, *([window, block.stop + window] if window else [])]
    places = sorted({edge + step for edge in edges for step in (-1, 0, 1) if 0 <= edge + step < length})
    keys = torch.tensor(places, device=device)
    queries = keys[:, None]
    seen = allows(keys[:1], keys[:1], queries, keys)  # The first two arguments are the row and the head, which are 0.

    block_of = torch.full((length,), -1, device="cpu")
    for number, each in enumerate(blocks):
        block_of[each] = number
    block_of = block_of[places].to(device)
    in_one_block = (block_of[:, None] == block_of) & (block_of >= 0)

    for both_ways in (False, True):
        for size in (None, window):
            expected = ((keys <= queries) | (in_one_block & both_ways)) & (queries - keys < (size or length))
            if (seen == expected).all():
                return Reach(window=size, images_both_ways=both_ways)
    return None


class ImageBlocks:
    """Computes the attention of the tokens in these blocks of the flat row. Each sees its ancestors and its block."""

    def __init__(self, tree: Tree, blocks: list[slice], window: int | None, device: torch.device) -> None:
        keys = []
        self.masks: list[Tensor | None] = []
        for block in blocks:
            row, start = divmod(int(tree.first[block.start]), tree.node.shape[1])
            stop = start + block.stop - block.start
            first_key = Reach(window).first_key(start)
            keys.append(tree.earlier + tree.node[row, first_key:stop])

            mask = None
            if window is not None and stop - first_key > window:
                distance = torch.arange(start, stop, device=device)[:, None] - torch.arange(
                    first_key, stop, device=device
                )
                mask = distance < window
            self.masks.append(mask)

        queries = [np.arange(block.start, block.stop) for block in blocks]
        self.keys = Index.of(keys, device)
        self.queries = Index.of(queries, device)
        self.places = torch.from_numpy(np.concatenate(queries)).to(device)

    def replace_in(
        self, output: Tensor, query: Tensor, key: Tensor, value: Tensor, scale: float | None, dropout: float
    ) -> Tensor:
        """Returns the causal `output` with the blocks' results in their places. All are [tokens,heads,size]."""
        repeats = query.shape[1] // key.shape[1]
        if repeats > 1:  # Of a GPU's kernels, only the one that takes no mask takes grouped heads.
            key = key.repeat_interleave(repeats, 1)
            value = value.repeat_interleave(repeats, 1)

        results = []
        with gathering() as gather, without_cudnn():
            inputs = zip(gather(query, self.queries), gather(key, self.keys), gather(value, self.keys), strict=True)
            for mask, states in zip(self.masks, inputs, strict=True):
                q, k, v = (part[None].transpose(1, 2) for part in states)
                bias = None if mask is None else q.new_zeros(mask.shape).masked_fill_(~mask, -torch.inf)
                result = scaled_dot_product_attention(q, k, v, bias, dropout_p=dropout, scale=scale)
                results.append(result.squeeze(0).transpose(0, 1))
        return output.index_copy(0, self.places, torch.cat(results))
