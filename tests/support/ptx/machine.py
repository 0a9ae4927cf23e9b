"""The state of one running program: its threads, registers and memory, and the order in which its warps go."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Handler = Callable[..., None]
Memory = dict[int, Array]  # an address space: byte arrays, by the address at which each starts

WARP = 32
MAX_STEPS = 10_000_000  # for one program, so that an endless loop is a fault
DTYPES = {f"{kind}{8 * size}": np.dtype(f"{code}{size}") for kind, code in ("bu", "uu", "si") for size in (1, 2, 4, 8)}
DTYPES |= {"f16": np.dtype("f2"), "f32": np.dtype("f4"), "pred": np.dtype("?")}


class Fault(Exception):
    """The kernel did what a GPU would trap on, or leaves undefined."""


class Instruction(NamedTuple):
    text: str
    guard: str  # "", "%p1" or "!%p1"
    handler: Handler
    arguments: tuple[Any, ...]  # the opcode's captured parts, then the operands; a {vector} is a tuple


class Program(NamedTuple):
    name: str
    threads: int
    parameters: list[str]
    code: list[Instruction]
    labels: dict[str, int]


class Block:
    """One program's threads. A register is 64 bits a thread; an instruction acts on the threads listed in `on`."""

    def __init__(self, program: Program, values: dict[str, int], memory: dict[str, Memory]) -> None:
        self.program, self.memory = program, memory
        self.registers = {name: np.full(program.threads, value, np.uint64) for name, value in values.items()}
        self.on = np.arange(program.threads)
        self.registers |= {"%tid.x": self.on.astype(np.uint64), "%laneid": self.on.astype(np.uint64) % WARP}
        self.pc = np.zeros(program.threads, np.int64)
        self.waiting = np.zeros(program.threads, bool)
        self.steps = 0

    def bits(self, operand: str) -> Array:
        if operand not in self.registers:  # a register's first use, or a literal's
            value = -1 if re.fullmatch(r"%[a-z]+\d+", operand) else int(re.sub("^0f", "0x", operand).rstrip("U"), 0)
            self.registers[operand] = np.full(self.program.threads, value % 2**64, np.uint64)
        return self.registers[operand]

    def get(self, operand: str, kind: str, ftz: str | None = None) -> Array:
        bits = self.bits(operand)[self.on]
        if kind == "bf16":
            return (bits.astype(np.uint32) << 16).view(np.float32)
        if kind == "pred":
            return bits != 0
        value = bits.astype(f"u{DTYPES[kind].itemsize}").view(DTYPES[kind])
        return _flushed(value) if ftz else value

    def put(self, register: str, value: Array, ftz: str | None = None) -> None:
        if value.dtype.kind == "f":
            value = (_flushed(value) if ftz else value).view(f"u{value.itemsize}")
        self.bits(register)[self.on] = value.astype(np.uint64)  # which extends a sign

    def locate(self, space: str, address: str, width: int) -> tuple[Array, Array]:
        """The one region that holds a warp's access, and the [threads, width] bytes of it that are meant."""
        base, _, offset = address.strip("[]").partition("+")
        addresses = self.get(base, "s32" if space == "shared" else "s64").astype(np.int64) + int(offset or "0", 0)
        if (misaligned := addresses % width != 0).any():
            raise Fault(f"misaligned {width}-byte access at {addresses[misaligned][0]:#x}")
        low, high = int(addresses.min()), int(addresses.max()) + width
        for start, region in self.memory[space].items():
            if start <= low and high <= start + len(region):
                return region, (addresses - start)[:, None] + np.arange(width)
        raise Fault(f"out of bounds access within [{low:#x}, {high:#x})")

    def run(self, backwards: bool) -> None:
        warps = np.arange(self.program.threads).reshape(-1, WARP)
        while True:
            for warp in warps[::-1] if backwards else warps:
                self.advance(warp)
            if not self.waiting.any():
                return
            if len(set(self.pc[self.waiting])) > 1:
                raise Fault(f"{self.program.name}: threads wait at different barriers")
            self.waiting[:] = False

    def advance(self, warp: Array) -> None:
        """Until each thread has returned or waits. Those furthest behind go first, so that branches rejoin."""
        code, joins = self.program.code, set(self.program.labels.values())
        while (ready := warp[~self.waiting[warp] & (self.pc[warp] < len(code))]).size:
            pc = int(self.pc[ready].min())
            group = ready[self.pc[ready] == pc]
            for text, guard, handler, arguments in code[pc:]:
                self.steps += 1
                self.on = group
                self.pc[group] = pc = pc + 1
                if guard:
                    self.on = group[self.get(guard.lstrip("!"), "pred") != (guard[0] == "!")]
                try:
                    if self.steps > MAX_STEPS:
                        raise Fault("no end")
                    if self.on.size:
                        handler(self, *arguments)
                except Fault as fault:
                    raise Fault(f"{self.program.name}: {fault}, at `{text}`") from None
                if text.startswith(("bra", "ret", "bar")) or pc in joins:
                    break


def _flushed(x: Array) -> Array:
    return np.where(np.abs(x) < np.finfo(x.dtype).tiny, np.copysign(x.dtype.type(0), x), x)
