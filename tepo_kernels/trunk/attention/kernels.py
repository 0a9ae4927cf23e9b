"""Picks the kernel for a layer's attention, and keeps its plan for the other layers and for backward."""

import torch
from torch import Tensor
from torch.backends.cuda import SDPAParams, can_use_flash_attention
from torch.utils._python_dispatch import _disable_current_modes

from ..tree import Tree
from . import varlen
from .buckets import Buckets
from .segments import Reach, rounds

SHORTEST_PIECE = 128  # of a segment that is cut up for its window


def _on_gpu(states: Tensor) -> bool:
    return not states.is_cpu


def _flash_takes(query: Tensor, key: Tensor, value: Tensor, dropout: float) -> bool:
    """torch knows the limits: 16 bits, sm_80, and the sizes of a head that each GPU can train."""
    q, k, v = (states[None, :1].transpose(1, 2) for states in (query, key, value))
    return bool(can_use_flash_attention(SDPAParams(q, k, v, None, dropout, False, True)))


class Kernels:
    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.plans: dict[tuple[Reach, bool, torch.dtype, torch.device], list[varlen.Varlen | Buckets]] = {}

    def _plan(self, reach: Reach, like: Tensor, in_one_call: bool) -> list[varlen.Varlen | Buckets]:
        if in_one_call:
            return [varlen.Varlen(segments, reach.window, like.device) for segments in rounds(self.tree, reach)]
        longest = reach.window and max(reach.window, SHORTEST_PIECE)  # so that no mask grows with a row
        return [Buckets(segments, reach.window, like, _on_gpu(like)) for segments in rounds(self.tree, reach, longest)]

    def attend(
        self, query: Tensor, key: Tensor, value: Tensor, reach: Reach, scale: float | None, dropout: float
    ) -> Tensor:
        """All are [tokens,heads,size], of one dtype."""
        reach = Reach(*(size if size and size < self.tree.node.shape[1] else None for size in reach))
        query, key, value = (x if x.stride(2) == 1 else x.contiguous() for x in (query, key, value))
        with _disable_current_modes():  # selective checkpointing expects the same ops again, and no tensor subclass
            flash = _on_gpu(query) and _flash_takes(query, key, value, dropout)
            in_one_call = flash and varlen.takes(query.shape[2], dropout)
            if (kind := (reach, in_one_call, query.dtype, query.device)) not in self.plans:
                self.plans[kind] = self._plan(reach, query, in_one_call)

        # With grouped heads and no flash kernel, a GPU would build every score. That kernel takes no mask.
        grouped = varlen.groups_heads() if in_one_call else not _on_gpu(query) or (flash and not reach.window)
        if not grouped and (repeats := query.shape[1] // key.shape[1]) > 1:
            key, value = key.repeat_interleave(repeats, 1), value.repeat_interleave(repeats, 1)
        found = [call(query, key, value, scale, dropout) for call in self.plans[kind]]
        return torch.cat(found) if len(found) > 1 else found[0]
