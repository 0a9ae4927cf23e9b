"""Counts what forward plus backward would cost a GPU, without one: launches, calls on the host, and bytes."""

import argparse
import math
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import harness
import numpy as np
import torch
from contenders import peers
from harness import Case, Result, Setup, models
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.runtime.jit import KernelInterface

from tepo_kernels import backends, tepo_loss
from tepo_kernels._compat import torch_internals
from tepo_kernels.trunk.passes.flat import attention, prefixes
from tepo_kernels.trunk.passes.flat.segments import Reach
from tepo_kernels.trunk.plan import tree

aten = torch.ops.aten

# torch computes a meta tensor's shape in these Python modules, which it would not call on a GPU.
_META_MODULES = ("_meta_registrations", "_prims_common", "_refs", "_decomp", "_prims")


def _bytes_moved(operator: Any, inputs: list[Tensor], outputs: list[Tensor]) -> int:
    """An operator reads its inputs and writes its outputs. One that indexes touches only some rows of the first."""
    if operator is aten.index_select.default:
        return 2 * outputs[0].nbytes
    if operator is aten.index_add_.default:
        return 3 * inputs[-1].nbytes
    reads_only_a_shape = operator is aten.new_zeros.default
    return sum(tensor.nbytes for tensor in (outputs if reads_only_a_shape else inputs + outputs))


class Counter(TorchDispatchMode):
    """A launch is a torch operation that writes memory."""

    launches = 0
    operations = 0
    bytes_moved = 0

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **kwargs or {})
        self.operations += 1
        if not (operator.is_view or "empty" in operator.name() or "_unsafe_view" in operator.name()):
            inputs = [leaf for leaf in tree_leaves(args) if isinstance(leaf, Tensor)]
            outputs = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
            self.launches += 1
            self.bytes_moved += _bytes_moved(operator, inputs, outputs)
        return result


def _computes_a_meta_result(frame: Any) -> bool:
    while frame is not None:
        if any(name in frame.f_code.co_filename for name in _META_MODULES):
            return True
        frame = frame.f_back
    return False


def _python_calls(run: Callable[[], None]) -> int:
    frames = []
    sys.setprofile(lambda frame, event, _: frames.append(frame) if event == "call" else None)
    try:
        run()
    finally:
        sys.setprofile(None)
    return sum(not _computes_a_meta_result(frame) for frame in frames)


def _fixed_cost(
    name: str, loss_function: Callable[..., Tensor], on_policy: bool = False, spare: int = 0, **options: Any
) -> Result:
    """Meta tensors take the path of a GPU's, and any read from them would raise."""
    with torch.device("meta"):
        logits = torch.empty(8, 64 + spare, 152_064, dtype=torch.bfloat16, requires_grad=True)
        old_logp = None if on_policy else torch.empty(8, 64)
        inputs = old_logp, torch.empty(8), torch.empty(8, 64, dtype=torch.bool), torch.empty(8, 64, dtype=torch.long)
    counter = Counter()

    def launch(*_: Any, **__: Any) -> None:
        counter.launches += 1

    def run() -> None:
        torch.autograd.grad(loss_function(logits, *inputs, **options), logits)

    with (
        mock.patch.object(KernelInterface, "__getitem__", lambda *_: launch),
        mock.patch.object(backends.load("triton"), "interpreted", False),
        mock.patch.object(backends, "_default", lambda _: "triton"),
    ):
        run()
        counter.launches = 0
        with counter:
            run()
        figures = {"Launches": counter.launches, "torch operations": counter.operations}
        return Result(name, figures=figures | {"Python calls": _python_calls(run)})


def fixed_costs() -> Case:
    results = [
        _fixed_cost("tepo_loss", tepo_loss),
        _fixed_cost("tepo_loss, one pass", tepo_loss, on_policy=True, one_pass=True),
        _fixed_cost("Liger", peers.liger_triton_loss, spare=1),
        _fixed_cost("Liger, on-policy", peers.liger_triton_loss, on_policy=True, spare=1),
    ]
    return Case("The fixed cost of the loss", results)


def _flash_forward(query: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return torch.empty_like(query), query.new_empty(query.shape[1], len(query), dtype=torch.float32)


def _flash_backward(grad: Tensor, query: Tensor, key: Tensor, value: Tensor, *_: Any) -> list[Tensor]:
    return [torch.empty_like(states) for states in (query, key, value)]


def attention_copies(model: str, rows: int, prompt: int, response: int) -> Case:
    """Counts all that one layer's attention moves outside the flash kernel."""
    _, sizes = models.REAL[model]
    grown = tree.grow([np.array([0] * prompt + [1 + row] * response) for row in range(rows)])
    leaves = []
    for heads in ("num_attention_heads", "num_key_value_heads", "num_key_value_heads"):
        shape = len(grown.first), sizes[heads], sizes["head_dim"]
        leaves.append(torch.empty(shape, dtype=torch.bfloat16, device="meta", requires_grad=True))

    case = Case(f"Around the attention of {model}, on {rows} x ({prompt:,} + {response:,})")
    for name, bytes_of_a_call in {"the default": prefixes.BYTES_OF_A_CALL, "all keys gathered": math.inf}.items():
        with (
            mock.patch.object(prefixes, "BYTES_OF_A_CALL", bytes_of_a_call),
            mock.patch.object(attention, "has_flash", return_value=True),
            mock.patch.multiple(torch_internals, flash_forward=_flash_forward, flash_backward=_flash_backward),
            Counter() as counter,
        ):
            output = attention.Kernels(grown).attend(*leaves, Reach(), None, 0.0)
            torch.autograd.grad(output, leaves, torch.empty_like(output))
        case.results.append(Result(name, figures={"MiB": counter.bytes_moved >> 20, "Launches": counter.launches}))
    return case


def cases() -> Iterator[Case]:
    yield fixed_costs()
    yield attention_copies("Qwen3-1.7B", 16, 4096, 256)
    yield attention_copies("Qwen2.5-7B", 16, 4096, 256)
    yield attention_copies("Qwen2.5-7B", 16, 140, 707)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/launches.json"))
    args = parser.parse_args()
    harness.run(cases(), args.output, Setup(torch.device("cpu"), torch.bfloat16, repeats=0))


if __name__ == "__main__":
    main()
