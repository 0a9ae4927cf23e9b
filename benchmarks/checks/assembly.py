"""Reads compiled GPU code: registers, spills, and the loop that streams the logits."""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import triton

Instruction = tuple[str, int | None]  # its opcode, and the index that it branches to
_AMD_BITS = {"ubyte": 8, "byte": 8, "ushort": 16, "short": 16, "dword": 32, "dwordx2": 64, "dwordx4": 128}


class Loop(NamedTuple):
    instructions: int
    loads: list[int]  # the width of each, in bits
    stores: list[int]

    def per_logit(self, bits: int) -> float:
        """A thread handles as many logits in one trip as it loads."""
        return self.instructions * bits / sum(self.loads)


class Code(NamedTuple):
    registers: int
    spilled: int  # bytes of stack on NVIDIA, registers on AMD
    instructions: int
    loop: Loop | None
    other_loop: Loop | None = None  # in a kernel with one loop that only reads and one that also writes


def _widths(opcodes: list[str], nvidia: str, amd: str) -> list[int]:
    widths = []
    for opcode in opcodes:
        if opcode.split(".")[0] == nvidia:
            found = re.search(r"\.[US]?(8|16|64|128)\b", opcode)
            widths.append(int(found[1]) if found else 32)
        elif found := re.match(rf"(?:global|buffer|flat)_{amd}_([a-z0-9]+)", opcode):
            widths.append(_AMD_BITS[found[1]])
    return widths


def streaming_loops(code: list[Instruction]) -> list[Loop | None]:
    """The loops that load most in a trip: one that stores and one that does not. Both sides of a branch count."""
    loops = []
    for end, (_, start) in enumerate(code):
        if start is not None and start < end:
            opcodes = [opcode for opcode, _ in code[start : end + 1]]
            loop = Loop(len(opcodes), _widths(opcodes, "LDG", "load"), _widths(opcodes, "STG", "store"))
            # A jump back across an exit is a shared ending that the compiler moved, and no loop.
            if loop.loads and not {"EXIT", "s_endpgm"} & set(opcodes):
                loops.append(loop)
    loops.sort(key=lambda loop: (-sum(loop.loads), loop.instructions))
    return [*loops[:1], *[loop for loop in loops if bool(loop.stores) != bool(loops[0].stores)][:1]] or [None]


def _cuobjdump(cubin: bytes, flag: str) -> str:
    tool = Path(triton.knobs.nvidia.cuobjdump.path)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(cubin)
        environment = os.environ | {"NVDISASM_PATH": str(tool.parent)}
        return subprocess.run(
            [tool, flag, file.name], check=True, capture_output=True, text=True, env=environment
        ).stdout


def read_nvidia(cubin: bytes) -> dict[str, Code]:
    """Each kernel in a cubin, by its symbol."""
    usage = re.findall(r"Function (\S+):\s+REG:(\d+) STACK:(\d+) \S+ LOCAL:(\d+)", _cuobjdump(cubin, "-res-usage"))
    listings = dict(part.split(None, 1) for part in _cuobjdump(cubin, "-sass").split("Function : ")[1:])
    kernels = {}
    for name, registers, stack, local in usage:
        code = [
            (opcode, int(rest.rsplit("0x")[-1], 16) // 16 if opcode.startswith("BRA") else None)
            for opcode, rest in re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@\S+\s+)?([\w.]+)([^;]*);", listings[name])
        ]
        kernels[name] = Code(int(registers), int(stack) + int(local), len(code), *streaming_loops(code))
    return kernels


def read_amd(listing: str) -> Code:
    labels: dict[str, int] = {}
    lines: list[list[str]] = []
    for line in listing.splitlines():
        if label := re.match(r"(\.LBB\w+):", line):
            labels[label[1]] = len(lines)
        elif re.match(r"\s+(s|v|ds|global|buffer|flat|scratch)_", line):
            lines.append(line.split())
    code = [(words[0], labels[words[1]] if "branch" in words[0] else None) for words in lines]
    counts = {key: int(value) for key, value in re.findall(r"\.([sv]gpr_\w*count):\s+(\d+)", listing)}
    spilled = counts["vgpr_spill_count"] + counts["sgpr_spill_count"]
    return Code(counts["vgpr_count"], spilled, len(code), *streaming_loops(code))
