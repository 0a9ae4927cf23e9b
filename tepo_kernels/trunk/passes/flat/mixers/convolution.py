"""This module runs a causal convolution on a tree.

A token needs the few tokens before it in its own row. Those are put in front of each branch, the model's function runs
once over all branches laid end to end, and the results of the extra tokens are dropped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....._op.transfers import upload_together
from ....plan.tree import Tree
from ...copies import copies
from ..row import FlatRow
from ..segments import Reach
from .checks import CannotMix, check_shape, without_boundaries

# causal-conv1d takes an input whose channels are adjacent in memory only if their number is a multiple of this.
_CHANNEL_MULTIPLE = 8


class _Layout(NamedTuple):
    sources: Tensor  # for each input of the convolution: its place in the flat row
    zeros: Tensor  # the inputs that lie before the start of a row, and must be 0
    results: Tensor  # for each token of the flat row: its place among the outputs


def _layout(tree: Tree, ancestors: int, device: torch.device) -> _Layout:
    """Lays out the branches, each behind the `ancestors` columns that come before it."""
    sources = []
    columns = []
    is_result = []
    for row, start, stop in tree.branches:
        with_ancestors = np.arange(start - ancestors, stop)
        sources.append(tree.earlier + tree.node[row, with_ancestors.clip(min=0)])
        columns.append(with_ancestors)
        is_result.append(with_ancestors >= start)
    parts = [
        np.concatenate(sources),
        np.flatnonzero(np.concatenate(columns) < 0),
        np.flatnonzero(np.concatenate(is_result)),
    ]
    return _Layout(*upload_together(parts, device))


def causal_convolution(
    row: FlatRow, own_function: Callable[..., Tensor], hidden_states: Tensor, weight: Tensor, *args: Any, **options: Any
) -> Tensor:
    """Takes and returns [1,channels,tokens], as `causal_conv1d_fn` does. `weight` is [channels,width]."""
    rows, channels, tokens = hidden_states.shape
    check_shape(row, rows, tokens)
    if options.get("initial_states") is not None or options.get("return_final_states"):
        raise CannotMix("keeps a state between calls")

    ancestors = (weight.shape[-1] - 1) * options.get("dilation", 1)
    reach = Reach(window=ancestors + 1)
    layout = row.plan(_layout, reach, ancestors, hidden_states.device)
    (states,) = row.exchange.to_heads(row.length, hidden_states.squeeze(0).T)
    states = row.behind_earlier_tokens(states, reach)
    inputs = copies(states, layout.sources).index_fill_(0, layout.zeros, 0)
    inputs = inputs[None].transpose(1, 2)
    if inputs.shape[1] % _CHANNEL_MULTIPLE:
        inputs = inputs.contiguous()

    def of_own_channels(value: Any) -> Any:
        is_a_weight = isinstance(value, Tensor) and value.shape[:1] == (channels,)
        return row.exchange.own_heads(value) if is_a_weight else value

    named = {name: of_own_channels(value) for name, value in without_boundaries(options).items()}
    outputs = own_function(inputs, *map(of_own_channels, (weight, *args)), **named)
    return row.exchange.to_tokens(outputs.squeeze(0).T.index_select(0, layout.results))[None].transpose(1, 2)
