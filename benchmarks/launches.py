"""Counts the fixed cost of forward plus backward on a GPU, with no GPU: launches, and calls on the host."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import peers
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from triton.runtime.jit import KernelInterface

from tepo_kernels import backends, tepo_loss


class Cost(NamedTuple):
    launches: int  # Triton kernels, and torch operations that write memory
    operations: int  # all that torch dispatches
    python_calls: int  # not counting those inside Triton's launcher


class _Counter(TorchDispatchMode):
    launches = operations = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        self.launches += not (function.is_view or "empty" in function.name() or "_unsafe_view" in function.name())
        return function(*args, **kwargs or {})


def cost(loss_fn: Callable[..., torch.Tensor], on_policy: bool = False, spare: int = 0, **options: Any) -> Cost:
    """Meta tensors take the path of a GPU's, and any read from them would raise."""
    with torch.device("meta"):
        logits = torch.empty(8, 64 + spare, 152_064, dtype=torch.bfloat16, requires_grad=True)
        batch = None if on_policy else torch.empty(8, 64), torch.empty(8), torch.empty(8, 64, dtype=torch.bool)
        labels = torch.empty(8, 64, dtype=torch.long)
    counter, calls = _Counter(), []

    def launch(*_: Any, **__: Any) -> None:
        counter.launches += 1

    def run() -> None:
        torch.autograd.grad(loss_fn(logits, *batch, labels, **options), logits)

    triton = backends.load("triton")
    with (
        mock.patch.object(KernelInterface, "__getitem__", lambda *_: launch),
        mock.patch.object(triton, "interpreted", False),
        mock.patch.object(backends, "_default", lambda _: "triton"),
    ):
        run()
        counter.launches = 0
        with counter:
            run()
        found = counter.launches, counter.operations
        sys.setprofile(lambda frame, event, _: calls.append(frame) if event == "call" else None)
        try:
            run()
        finally:
            sys.setprofile(None)
    return Cost(*found, sum(not _computes_a_meta_result(frame) for frame in calls))


def _computes_a_meta_result(frame: Any) -> bool:
    """torch does that in Python, which it would not on a GPU."""
    parts = ("_meta_registrations", "_prims_common", "_refs", "_decomp", "_prims")
    return frame is not None and (
        any(p in frame.f_code.co_filename for p in parts) or _computes_a_meta_result(frame.f_back)
    )


def costs() -> dict[str, Cost]:
    return {
        "tepo_loss": cost(tepo_loss),
        "tepo_loss, one pass": cost(tepo_loss, on_policy=True, one_pass=True),
        "Liger": cost(peers.liger_triton_loss, spare=1),
        "Liger, on-policy": cost(peers.liger_triton_loss, on_policy=True, spare=1),
    }


if __name__ == "__main__":
    print(f"{'':24}{'launches':>10}{'torch operations':>18}{'Python calls':>14}")
    for name, found in costs().items():
        print(f"{name:24}{found.launches:>10}{found.operations:>18}{found.python_calls:>14}")
