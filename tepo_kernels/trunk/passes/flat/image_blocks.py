"""In some models, such as Gemma-3, the tokens of one image attend to each other in both directions.

Those tokens are a *block*. The flat row first gets causal attention, and each block's results are then computed again.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from ...._op.transfers import upload
from ...plan.tree import Tree
from .buckets import without_cudnn
from .gathering import Index, gathering
from .segments import Reach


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
        self.places = upload(np.concatenate(queries), device)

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
