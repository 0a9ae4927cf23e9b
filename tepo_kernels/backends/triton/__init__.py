"""This is the Triton back end. It is the default on a GPU, and takes CPU tensors under TRITON_INTERPRET=1.

`launcher` has a method for each primitive. It takes a kernel's `arguments` from the records of `base`, and its sizes
from `settings`. Each other file holds kernels, and `blocks` holds the device functions that they share.
"""

try:
    import triton  # noqa: F401
except ImportError as error:
    raise ImportError(f"Triton did not import ({error}); install it with `pip install triton`") from error

from ..._compat import triton_internals
from .launcher import TritonBackend


def create() -> TritonBackend:
    if TritonBackend.interpreted:
        triton_internals.let_the_interpreter_count_with_any_numpy()
    return TritonBackend()
