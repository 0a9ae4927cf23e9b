"""This module runs Mamba-2's scan on a tree.

mamba-ssm takes one initial state for each row, so the stretches of a level are always padded to one length.
"""

import math
from collections.abc import Callable
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from ..row import FlatRow
from .checks import CannotMix, without_boundaries
from .recurrence import Call, run_on_the_tree

_NO_LIMIT = (0.0, math.inf)


def chunk_scan(
    row: FlatRow,
    own_function: Callable[..., Any],
    hidden_states: Tensor,
    dt: Tensor,
    A: Tensor,
    B: Tensor,
    C: Tensor,
    *,
    z: Tensor | None = None,
    dt_bias: Tensor | None = None,
    dt_softplus: bool = False,
    dt_limit: tuple[float, float] = _NO_LIMIT,
    initial_states: Tensor | None = None,
    return_final_states: bool = False,
    **options: Any,
) -> Tensor:
    """Takes the arguments of `mamba2_chunk_scan`. All tensors but `A` and `dt_bias` are [1,tokens,...]."""
    if initial_states is not None or return_final_states:
        raise CannotMix("keeps a state between calls")
    options = without_boundaries(options)

    # Padding needs a time step of exactly 0, which the kernel's own softplus and lower limit would not let through.
    # So those are applied here, in fp32 as the kernel applies them.
    time_step = dt.float() if dt_bias is None else dt.float() + dt_bias.float()
    if dt_softplus:
        time_step = F.softplus(time_step)
    time_step = time_step.clamp(*dt_limit)

    def kernel(call: Call, inputs: dict[str, Tensor], states: Tensor | None) -> tuple[Tensor, Tensor | None]:
        weights = {"D": row.exchange.own_heads(options["D"])} if options.get("D") is not None else {}
        result = own_function(
            inputs["hidden_states"],
            inputs["time_step"],
            row.exchange.own_heads(A),
            inputs["B"],
            inputs["C"],
            z=inputs.get("z"),
            initial_states=states,
            return_final_states=call.needs_final_states,
            **options | weights,
        )
        return result if call.needs_final_states else (result, None)

    inputs = {"hidden_states": hidden_states, "time_step": time_step, "B": B, "C": C}
    if z is not None:
        inputs["z"] = z
    return run_on_the_tree(row, kernel, inputs, gates=("time_step",), weights=(A,))


def no_fused_layer(row: FlatRow, own_function: Callable[..., Any], *args: Any, **options: Any) -> None:
    """Stands in for the kernel that does a layer's convolution and scan in one, and cannot follow a tree.

    A layer takes None to mean that this kernel is not installed, and then calls the two separately.
    """
    return None
