"""Executes the PTX that Triton compiles for sm_80 on CPU tensors, so that a kernel's real code runs without a GPU.

    with ptx.executing():  # with TRITON_INTERPRET=0
        kernel[grid](x_ptr=cpu_tensor, ...)

Triton's interpreter ignores alignment hints, vector widths, specialisation and the exchange between threads. Here:

- A launch is specialised and compiled by Triton's own JIT, from the tensors' real addresses.
- An access that is misaligned for its width, or outside every passed tensor's storage, raises `Fault`.
- Each warp runs alone as far as its next barrier, in rising order in even programs and falling order in odd ones,
  so a missing barrier tends to give a wrong result. Shared memory and registers start as NaN.
- `ex2.approx` is off by up to 2 ulp, `div.full` multiplies by a rounded reciprocal, and `.ftz` flushes subnormals.

Not modelled: ptxas (which also fuses multiplies with adds), the hardware's own approximation errors, caches and weak
memory order, programs that run at once, and time. `fma` rounds twice, through fp64.
"""

import contextlib
import ctypes
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import triton
from checks.offline_compile import Launched, triton_launches

from .machine import Block, Fault, Instruction, Program
from .opcodes import decode

__all__ = ["Fault", "executing"]


@functools.cache
def parse(ptx: str) -> Program:
    ptx = re.sub(r"//.*|^\s*\.(loc|reg|pragma)\b.*", "", ptx, flags=re.M)
    entry = re.search(r"\.entry (\w+)\((.*?)\)\s*\.reqntid (\d+)[^{]*\{(.*?)^\}", ptx, re.S | re.M)
    if entry is None:
        raise ValueError("found no kernel in the PTX")
    name, parameters, threads, body = entry.groups()
    program = Program(name, int(threads), re.findall(r"\w+_param_\d+", parameters), [], {})
    for label, guard, opcode, rest in re.findall(r"([$\w]+):\s|(?:@(\S+)\s+)?([a-z][\w.:]*)([^;]*);", body):
        if label:
            program.labels[label] = len(program.code)
            continue
        handler, parts = decode(opcode)
        words = re.findall(r"\{.*?\}|[^,]+", "".join(rest.split()))
        operands = [tuple(word[1:-1].split(",")) if word[0] == "{" else word for word in words]
        program.code.append(Instruction(" ".join([opcode, *rest.split()]), guard, handler, (*parts, *operands)))
    return program


def execute(ptx: str, grid: Sequence[int], arguments: Sequence[tuple[str, Any]], shared_bytes: int) -> None:
    """Runs each program of the grid in turn. An argument is its Triton type and its value."""
    program = parse(ptx)
    regions, values = {}, dict.fromkeys([*program.parameters, "global_smem"], 0)  # Triton's scratch pointers stay null
    for name, (kind, value) in zip(program.parameters[: len(arguments)], arguments, strict=True):
        if isinstance(value, torch.Tensor) and value.is_cpu:
            start, size = value.untyped_storage().data_ptr(), value.untyped_storage().nbytes()
            regions[start] = np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(start))
            values[name] = value.data_ptr()
        elif kind == "fp32":
            values[name] = ctypes.c_uint32.from_buffer(ctypes.c_float(value)).value
        elif kind[0] in "iu":
            values[name] = int(value) % 2**64
        else:
            raise NotImplementedError(f"an argument of type {kind} that is no CPU tensor, integer or fp32")
    sizes = (*grid, 1, 1)[:3]
    values |= {f"%nctaid.{axis}": size for axis, size in zip("xyz", sizes, strict=True)}
    for number, index in enumerate(itertools.product(*map(range, sizes))):
        values |= {f"%ctaid.{axis}": at for axis, at in zip("xyz", index, strict=True)}
        memory = {"global": regions, "shared": {0: np.full(shared_bytes, 0xFF, np.uint8)}}
        with np.errstate(all="ignore"):
            Block(program, values, memory).run(backwards=number % 2 == 1)


@contextlib.contextmanager
def executing(edit: Callable[[str], str] = str) -> Iterator[None]:
    """Inside, a Triton launch is specialised and compiled as usual, and its PTX, after `edit`, runs on the CPU."""
    if triton.knobs.runtime.interpret:
        raise RuntimeError("TRITON_INTERPRET is set, so nothing would be compiled; set it to 0.")

    def run(launch: Launched) -> None:
        kinds = launch.compiled.src.signature  # an integer that was specialised to 1 is a constexpr here
        arguments = [(kind, launch.arguments[name]) for name, kind in kinds.items() if kind != "constexpr"]
        execute(edit(launch.compiled.asm["ptx"]), launch.grid, arguments, launch.compiled.metadata.shared)

    with triton_launches("sm_80", run):
        yield
