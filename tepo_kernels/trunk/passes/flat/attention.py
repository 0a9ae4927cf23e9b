"""This module picks the kernel for a layer's attention, and keeps its plan for the other layers and for backward."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.backends.cuda import SDPAParams, can_use_flash_attention

from ...._compat import torch_internals
from ...plan.tree import Tree
from . import varlen
from .buckets import Buckets
from .image_blocks import ImageBlocks
from .prefixes import TokenBytes
from .segments import Reach, rounds, segments_of
from .sinks import behind_the_sink_token, with_a_sink_token

# A segment that is cut up for its window keeps at least this many queries in each piece.
SHORTEST_PIECE = 128

# One round gathers at most this much. Only very many rows behind one long prefix need a second round.
ROUND_BYTES = 256 << 20


def _on_gpu(states: Tensor) -> bool:
    return not states.is_cpu


def _flash_takes(query: Tensor, key: Tensor, value: Tensor, dropout: float) -> bool:
    """Asks torch, which knows the limits: 16 bits, sm_80, and the sizes of a head that each GPU can train."""
    q, k, v = (states[None, :1].transpose(1, 2) for states in (query, key, value))  # One token is enough.
    return bool(can_use_flash_attention(SDPAParams(q, k, v, None, dropout, False, True)))


def has_flash(query: Tensor, key: Tensor, value: Tensor, dropout: float) -> bool:
    """Says whether these [tokens,heads,size] inputs are on a GPU whose flash kernel takes them."""
    with torch_internals.without_dispatch_modes():
        return _on_gpu(query) and _flash_takes(query, key, value, dropout)


def _token_bytes(query: Tensor, key: Tensor, value: Tensor) -> TokenBytes:
    def bytes_of(states: Tensor) -> int:
        return states.shape[1:].numel() * states.itemsize

    return TokenBytes(query=bytes_of(query), key_and_value=bytes_of(key) + bytes_of(value))


class _PlanKey(NamedTuple):
    """Layers that agree in all of these share one plan."""

    reach: Reach
    use_varlen: bool
    has_sinks: bool
    sizes: TokenBytes
    dtype: torch.dtype
    device: torch.device


class Kernels:
    """Computes attention over the flat row of one tree."""

    def __init__(self, tree: Tree, allow_varlen: bool = True, image_blocks: list[slice] | None = None) -> None:
        self.tree = tree
        self.allow_varlen = allow_varlen
        self.image_blocks = image_blocks
        self.plans_of_blocks: dict[tuple[int | None, torch.device], ImageBlocks] = {}
        self.plans: dict[_PlanKey, varlen.Varlen | list[Buckets]] = {}

    def attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        reach: Reach,
        scale: float | None,
        dropout: float,
        sinks: Tensor | None = None,
    ) -> Tensor:
        """The three inputs and the result are [tokens,heads,size], and have one dtype. `sinks` is [heads].

        If the tree has earlier tokens, the keys and the values start with theirs.
        """
        query, key, value = (states if states.stride(2) == 1 else states.contiguous() for states in (query, key, value))
        causal_reach = reach.within(longest_row=self.tree.node.shape[1])
        output = self._attend_causally(query, key, value, causal_reach, scale, dropout, sinks)
        if not reach.images_both_ways or not self.image_blocks:
            return output

        plan_key = (causal_reach.window, query.device)
        if plan_key not in self.plans_of_blocks:
            with torch_internals.without_dispatch_modes():
                self.plans_of_blocks[plan_key] = ImageBlocks(self.tree, self.image_blocks, *plan_key)
        return self.plans_of_blocks[plan_key].replace_in(output, query, key, value, scale, dropout)

    def _attend_causally(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        reach: Reach,
        scale: float | None,
        dropout: float,
        sinks: Tensor | None,
    ) -> Tensor:
        takes_flash = has_flash(query, key, value, dropout)
        use_varlen = takes_flash and self.allow_varlen and varlen.takes(query.shape[2], dropout)
        sizes = _token_bytes(query, key, value)
        plan_key = _PlanKey(reach, use_varlen, sinks is not None, sizes, query.dtype, query.device)
        if plan_key not in self.plans:
            # Selective checkpointing expects to see the same operators again, and planning happens only once.
            with torch_internals.without_dispatch_modes():
                self.plans[plan_key] = self._plan(plan_key, like=query)

        plan = self.plans[plan_key]
        if isinstance(plan, varlen.Varlen):
            return plan(query, key, value, scale, sinks)

        value_size = value.shape[2]
        if sinks is not None:
            scale = scale or query.shape[2] ** -0.5
            query, key, value = with_a_sink_token(query, key, value, sinks, scale)
            takes_flash = takes_flash and has_flash(query, key, value, dropout)

        # On a GPU only the flash kernel takes them, and it takes no mask. The math kernel would build every score.
        takes_grouped_heads = not _on_gpu(query) or (takes_flash and not reach.window)
        repeats = query.shape[1] // key.shape[1]
        if repeats > 1 and not takes_grouped_heads:
            key = key.repeat_interleave(repeats, 1)
            value = value.repeat_interleave(repeats, 1)

        outputs = [one_round(query, key, value, scale, dropout) for one_round in plan]
        output = torch.cat(outputs) if len(outputs) > 1 else outputs[0]
        return output if output.shape[2] == value_size else output[..., :value_size].contiguous()

    def _plan(self, plan_key: _PlanKey, like: Tensor) -> varlen.Varlen | list[Buckets]:
        """Returns the flash kernel's plan, or else the buckets of each round."""
        tree = self.tree
        keys_per_round = ROUND_BYTES // plan_key.sizes.key_and_value_gradients
        if plan_key.use_varlen:
            return varlen.Varlen(tree, plan_key.reach, plan_key.sizes, keys_per_round, like.device)

        # A window needs a mask. Cutting the segments into pieces keeps that mask from growing with the rows.
        window = plan_key.reach.window
        max_queries = max(window, SHORTEST_PIECE) if window else None
        plans = []
        for segments in rounds(tree, segments_of(tree, plan_key.reach, max_queries), keys_per_round):
            if plan_key.has_sinks:
                segments = [behind_the_sink_token(segment, len(like)) for segment in segments]
            plans.append(Buckets(segments, window, like, _on_gpu(like), plan_key.has_sinks, tree.earlier))
        return plans
