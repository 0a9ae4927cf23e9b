"""This module runs the gated delta rule and Kimi's delta attention on a tree.

They take the same arguments. Kimi's decay `g` has an entry for each feature, where the other's has one for each head.
"""

import sys
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..row import FlatRow
from .checks import CannotMix, without_boundaries
from .recurrence import Call, run_on_the_tree

# With one of these options, flash-linear-attention computes the gates itself, and padding would move the state.
_GATES_IN_THE_KERNEL = ("use_gate_in_kernel", "use_beta_sigmoid_in_kernel")


def _runs_in_flash_linear_attention(states: Tensor) -> bool:
    """transformers uses that library on a GPU if it could import it. Its own code takes no `cu_seqlens`."""
    return states.is_cuda and "fla.ops" in sys.modules


def delta_rule(
    row: FlatRow,
    own_function: Callable[..., tuple[Tensor, Tensor | None]],
    query: Tensor,
    key: Tensor,
    value: Tensor,
    g: Tensor,
    beta: Tensor,
    initial_state: Tensor | None = None,
    output_final_state: bool = False,
    **options: Any,
) -> tuple[Tensor, None]:
    """The five inputs are [1,tokens,heads,...]. A token with no decay and a `beta` of 0 leaves the state alone."""
    if initial_state is not None or output_final_state:
        raise CannotMix("keeps a state between calls")
    if any(options.get(name) for name in _GATES_IN_THE_KERNEL):
        raise CannotMix("computes its gates inside the kernel")
    options = without_boundaries(options)

    def kernel(call: Call, inputs: dict[str, Tensor], states: Tensor | None) -> tuple[Tensor, Tensor | None]:
        # With a copy of the offsets on the CPU, the kernel need not wait for the GPU.
        lengths = (
            {} if call.offsets is None else {"cu_seqlens": call.offsets, "cu_seqlens_cpu": call.offsets_on_the_cpu}
        )
        return own_function(
            inputs["query"],
            inputs["key"],
            inputs["value"],
            g=inputs["g"],
            beta=inputs["beta"],
            initial_state=states,
            output_final_state=call.needs_final_states,
            **lengths,
            **options,
        )

    inputs = {"query": query, "key": key, "value": value, "g": g, "beta": beta}
    end_to_end = row.allow_varlen and _runs_in_flash_linear_attention(query)
    return run_on_the_tree(row, kernel, inputs, gates=("g", "beta"), end_to_end=end_to_end), None
