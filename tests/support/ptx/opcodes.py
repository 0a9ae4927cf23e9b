"""What each instruction does. An unknown one is an error."""

import functools
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from .machine import DTYPES, WARP, Array, Block, Fault, Handler

INT = "[bsu](?:16|32|64)"


def _narrowed(x: Array, kind: str) -> Array:
    """The bits of fp32 values rounded to f16 or bf16, to nearest with ties to even."""
    bits = x.view(np.uint32)
    rounded = x.astype(np.float16).view(np.uint16) if kind == "f16" else (bits + 0x7FFF + (bits >> 16 & 1)) >> 16
    return np.where(np.isnan(x), 0x7FFF, rounded).astype(np.uint32)


def _ex2(x: Array) -> Array:
    """Up to 2 ulp off, by a hash of the input. Whole powers, and results that are not normal, stay exact."""
    y = np.exp2(x.astype(np.float64)).astype(np.float32)
    ulps = (x.view(np.uint32) * np.uint32(2654435761) >> 16).astype(np.int32) % 5 - 2
    inexact = (x != np.rint(x)) & (np.abs(x) < 126)
    return np.where(inexact, (y.view(np.int32) + ulps).view(np.float32), y)


def _full_quotient(a: Array, b: Array) -> Array:
    mantissa, exponent = np.frexp(b)  # scaled, as the hardware does, so that the reciprocal cannot overflow
    return np.ldexp(a.astype(np.float64) * (1 / mantissa), -exponent).astype(np.float32)


def _remainder(a: Array, b: Array) -> Array:
    if not b.all():
        raise Fault("integer division by zero")
    return np.fmod(a, b)


OPCODES: dict[str, Handler] = {}


def _opcode(pattern: str) -> Callable[[Handler], Handler]:
    return lambda handler: OPCODES.setdefault(pattern, handler)


def _elementwise(name: str, kinds: str, function: Callable[..., Array]) -> None:
    """An opcode whose operands and result have one type."""

    @_opcode(rf"{name}(\.ftz)?\.({kinds})")
    def handler(block: Block, ftz: str | None, kind: str, out: str, *operands: str) -> None:
        block.put(out, function(*(block.get(operand, kind, ftz) for operand in operands)), ftz)


_elementwise(r"add(?:\.rn)?", f"{INT}|f32", np.add)
_elementwise(r"sub(?:\.rn)?", f"{INT}|f32", np.subtract)
_elementwise(r"mul(?:\.rn|\.lo)?", f"{INT}|f32", np.multiply)
_elementwise("neg", f"{INT}|f32", np.negative)
_elementwise("abs", f"{INT}|f32", np.abs)
_elementwise("min", f"{INT}|f32", np.fmin)  # beside a NaN, the other operand wins
_elementwise("max", f"{INT}|f32", np.fmax)
_elementwise("and", f"{INT}|pred", np.bitwise_and)
_elementwise("or", f"{INT}|pred", np.bitwise_or)
_elementwise("xor", f"{INT}|pred", np.bitwise_xor)
_elementwise("not", f"{INT}|pred", np.invert)
_elementwise("rem", INT, _remainder)
_elementwise("div", INT, lambda a, b: (a - _remainder(a, b)) // b)
_elementwise(r"mad\.lo", INT, lambda a, b, c: a * b + c)
_elementwise("bfe", "u32", lambda a, start, length: a >> (start & 255) & ~(np.uint32(2**32 - 1) << (length & 255)))
_elementwise(r"fma\.rn", "f32", lambda a, b, c: (a.astype(np.float64) * b + c).astype(np.float32))
_elementwise(r"div\.full", "f32", _full_quotient)
_elementwise(r"div\.approx", "f32", lambda a, b: a * np.where(np.abs(b) > 2.0**126, np.float32(0), 1 / b))
_elementwise(r"ex2\.approx", "f32", _ex2)


@_opcode(r"m(?:ul|ad)\.wide\.([su])(16|32)")
def _wide(block: Block, sign: str, bits: str, out: str, a: str, b: str, c: str = "0") -> None:
    wide = f"{sign}{2 * int(bits)}"
    block.put(out, block.get(a, sign + bits).astype(DTYPES[wide]) * block.get(b, sign + bits) + block.get(c, wide))


@_opcode(rf"sh([lr])\.({INT})")
def _shift(block: Block, side: str, kind: str, out: str, a: str, by: str) -> None:
    value, places = block.get(a, kind), np.minimum(block.get(by, "u32"), 64).astype(DTYPES[kind])
    block.put(out, value << places if side == "l" else value >> places)


@_opcode(rf"mov\.({INT}|f32|pred)")
def _move(block: Block, kind: str, out: str | tuple[str, ...], source: str | tuple[str, ...]) -> None:
    """A {vector} on either side packs or unpacks, lowest part first."""
    outs, sources = _vector(out), _vector(source)
    size = DTYPES[kind].itemsize
    whole = np.stack([block.get(part, f"b{8 * size // len(sources)}") for part in sources], 1)
    for register, part in zip(outs, whole.view(f"u{size // len(outs)}").T, strict=True):
        if register != "_":
            block.put(register, part)


@_opcode(rf"selp\.({INT}|f32)")
def _select(block: Block, kind: str, out: str, a: str, b: str, condition: str) -> None:
    block.put(out, np.where(block.get(condition, "pred"), block.get(a, kind), block.get(b, kind)))


@_opcode(rf"setp\.(eq|ne|lt|le|gt|ge)(u)?\.({INT}|f32)")
def _compare(block: Block, relation: str, unordered: str | None, kind: str, out: str, a: str, b: str) -> None:
    x, y = block.get(a, kind), block.get(b, kind)
    block.put(out, np.where(np.isnan(x) | np.isnan(y), bool(unordered), getattr(operator, relation)(x, y)))


@_opcode(r"cvt\.([su]\d+)\.([su]\d+)")
@_opcode(r"cvt\.(f32)\.(f16|bf16)")
@_opcode(r"cvt\.rn\.(f32)\.([su]\d+)")
def _convert(block: Block, to: str, kind: str, out: str, a: str) -> None:
    block.put(out, block.get(a, kind).astype(DTYPES[to]))


@_opcode(r"cvt\.rn\.(f16|bf16)(?:x2)?\.f32")
def _narrow(block: Block, to: str, out: str, *sources: str) -> None:
    halves = (_narrowed(block.get(source, "f32"), to) for source in sources)
    block.put(out, functools.reduce(lambda high, low: high << 16 | low, halves))


@_opcode(rf"ld\.param\.({INT}|f32)")
def _parameter(block: Block, kind: str, out: str, name: str) -> None:
    block.put(out, block.get(name.strip("[]"), kind))


@_opcode(r"ld\.(global|shared)(?:\.v[24])?\.([bsu]\d+|f32)")
def _load(block: Block, space: str, kind: str, out: str | tuple[str, ...], address: str) -> None:
    region, where = block.locate(space, address, len(_vector(out)) * DTYPES[kind].itemsize)
    for register, value in zip(_vector(out), region[where].view(DTYPES[kind]).T, strict=True):
        block.put(register, value)


@_opcode(r"st\.(global|shared)(?:\.v[24])?\.([bsu]\d+|f32)")
def _store(block: Block, space: str, kind: str, address: str, source: str | tuple[str, ...]) -> None:
    data = np.stack([block.get(register, kind) for register in _vector(source)], 1).view(np.uint8)
    region, where = block.locate(space, address, data.shape[1])
    region[where] = data


@_opcode(r"ldmatrix\.sync\.aligned\.m8n8\.x[124]\.shared\.b16")
def _load_matrices(block: Block, out: str | tuple[str, ...], address: str) -> None:
    """Eight lanes name the 16-byte rows of each matrix, and every lane gets one word of it, in order."""
    if (warp := block.on).size != WARP:
        raise Fault("an ldmatrix that some of the warp does not reach")
    block.on = warp[: 8 * len(_vector(out))]
    region, where = block.locate("shared", address, 16)
    block.on = warp
    for register, words in zip(_vector(out), region[where].view(np.uint32).reshape(-1, WARP), strict=True):
        block.put(register, words)


@_opcode(r"shfl\.sync\.(bfly|idx)\.b32")
def _shuffle(block: Block, mode: str, out: str, a: str, b: str, clamp: str, members: str) -> None:
    if (clamp, members) != ("31", "-1"):
        raise NotImplementedError("a shuffle within part of a warp")
    if block.on.size != WARP:
        raise Fault("a shuffle that some of the warp does not reach")
    lanes = block.get(b, "u32") % WARP
    block.put(out, block.get(a, "b32")[np.arange(WARP) ^ lanes if mode == "bfly" else lanes])


@_opcode(r"redux\.sync\.(min|max)\.([su]32)")
def _reduce(block: Block, which: str, kind: str, out: str, a: str, members: str) -> None:
    if (block.get(members, "s32") != -1).any():
        raise NotImplementedError("a reduction within part of a warp")
    if block.on.size != WARP:
        raise Fault("a reduction that some of the warp does not reach")
    values = block.get(a, kind)
    block.put(out, np.full_like(values, values.min() if which == "min" else values.max()))


@_opcode(r"bar\.sync")
def _barrier(block: Block, number: str) -> None:
    block.waiting[block.on] = True


@_opcode(r"bra(?:\.uni)?")
def _branch(block: Block, label: str) -> None:
    block.pc[block.on] = block.program.labels[label]


@_opcode("ret")
def _return(block: Block) -> None:
    block.pc[block.on] = len(block.program.code)


def _vector(operand: str | tuple[str, ...]) -> tuple[str, ...]:
    return (operand,) if isinstance(operand, str) else operand


@functools.cache
def decode(opcode: str) -> tuple[Handler, tuple[Any, ...]]:
    for pattern, handler in OPCODES.items():
        if match := re.fullmatch(pattern, opcode):
            return handler, match.groups()
    raise NotImplementedError(f"unknown PTX opcode {opcode}")
