"""Runs the Triton kernels of flash-linear-attention in Triton's interpreter, which needs three gaps closed."""

import sys

import numpy as np
import triton
import triton.language as tl
from triton.runtime import interpreter


class _Index(int):
    """The compiler makes a loop's index a tensor, where the interpreter leaves it a Python integer."""

    def to(self, dtype):
        return tl.full((), int(self), dtype)


def with_boolean_masks(binary_op):
    """The interpreter labels the result of a comparison with its operands' type, and then widens it to that type."""

    def fixed(builder, left, right, op):
        result = binary_op(builder, left, right, op)
        if np.asarray(op(left.data, right.data) if op is not np.subtract else 0).dtype == bool:
            return interpreter.TensorHandle(result.data.astype(bool), tl.int1)
        return result

    return fixed


def kernels():
    """Returns its two kernels under the names that transformers gives them."""
    triton.runtime.Autotuner._bench = lambda *_, **__: [0.0]  # There is nothing to time, so the first config wins.
    interpreter.InterpreterBuilder.binary_op = with_boolean_masks(interpreter.InterpreterBuilder.binary_op)

    from fla.ops.gated_delta_rule import chunk_gated_delta_rule
    from fla.ops.kda import chunk_kda

    for name, module in list(sys.modules.items()):
        if name.startswith("fla.ops."):
            module.range = lambda *bounds: map(_Index, range(*bounds))
    return {"torch_chunk_gated_delta_rule": chunk_gated_delta_rule, "chunk_kimi_delta_attention": chunk_kda}
