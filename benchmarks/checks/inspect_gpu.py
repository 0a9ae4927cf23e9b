"""Compile every GPU kernel for real GPUs, and report what the compiler made of it. Needs no GPU, and runs nothing."""

import argparse
import importlib.util
import itertools
import os
import re
import shutil
import sys
from collections.abc import Iterator
from typing import NamedTuple

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton

from tepo_kernels.backends.base import NUM_STATS, NUM_TERMS, Chosen, ChosenGradient, Rows, Segments, Sequences
from tepo_kernels.backends.triton.launcher import TritonBackend

from .assembly import Code, Loop, read_amd, read_nvidia
from .offline_compile import TARGETS, Launched, cuda_cubin, triton_launches

DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16, "fp32": torch.float32}
VOCAB = 50_257  # odd, so rows start at every alignment
MAX_PER_LOGIT = {"row_stats": 9, "row_gradient": 8, "one_pass": 14}  # on sm_80, in bf16, with default options
# The kernels for chosen ids run once for a row, so their whole length is held to a budget. This too is on sm_80.
# One CUDA kernel serves every option, where Triton compiles a kernel for each.
MAX_INSTRUCTIONS = {"pick": {"triton": 360, "cuda": 260}, "chosen_gradient": {"triton": 320, "cuda": 740}}


class Entry(NamedTuple):
    source: str
    target: str
    kernel: str
    dtype: str
    options: str
    code: Code

    @property
    def name(self) -> str:
        return " ".join(filter(None, self[:5]))

    @property
    def loops(self) -> list[Loop]:
        loops = [self.code.loop, self.code.other_loop] if self.kernel == "one_pass" else [self.code.loop]
        return [loop for loop in loops if loop]

    @property
    def per_logit(self) -> float:
        return sum(loop.per_logit(8 * DTYPES[self.dtype].itemsize) for loop in self.loops)


def option_names(softcap: bool, entropy: bool, sliced: bool = False) -> str:
    return "+".join(name for name, on in {"softcap": softcap, "entropy": entropy, "sliced": sliced}.items() if on)


def launch_ours(target: str, logits: torch.Tensor, softcap: bool = False, entropy: bool = False) -> list[Launched]:
    """The three launches of a forward and backward, then that of one pass, made by the real launcher."""
    backend = TritonBackend()
    backend.warp_size = TARGETS[target].warp_size
    batch, length, _ = logits.shape
    floats, labels = (
        logits.new_empty(batch * length, dtype=torch.float32),
        logits.new_empty(batch, length, dtype=torch.long),
    )
    rows, stats = Rows(logits, labels, 1.0, 30.0 * softcap), floats.new_empty(batch, length, NUM_STATS)
    sequences = Sequences(floats, floats, floats, floats.bool(), labels.new_empty(batch + 1), batch % 2 == 0, 0.8, 1.2)
    with triton_launches(target) as launches:
        backend.row_stats(rows, entropy, stats)
        backend.sequence_terms(sequences, floats, floats.new_empty(NUM_TERMS, batch))
        backend.row_gradient(rows, stats, floats, floats if entropy else None, torch.empty_like(logits))
        backend.one_pass(rows, floats, torch.empty_like(logits))
    return launches


def launch_support(target: str, dtype: torch.dtype, candidates: int = 4096) -> list[Launched]:
    """The dot products; then sums of rows: straight, into partial sums, and out of those."""
    backend = TritonBackend()
    backend.warp_size = TARGETS[target].warp_size
    rows, index = torch.empty(2, 896, dtype=dtype), torch.empty(candidates, dtype=torch.long)
    with triton_launches(target) as launches:
        backend.dots(rows, index, rows, index, index.float())
        for source, out in ((rows, rows), (rows, rows.float()), (rows.float(), rows)):
            backend.sum_rows(source, index, index.float(), Segments(index, index, index), out)
    return launches


def launch_chosen(
    target: str, logits: torch.Tensor, count: int = 32, softcap: bool = False, entropy: bool = False
) -> list[Launched]:
    """The two launches that `logprobs_at` adds to the row kernels, for `count` ids at each position."""
    backend = TritonBackend()
    backend.warp_size = TARGETS[target].warp_size
    positions = logits.shape[:2]
    rows = Rows(logits, logits.new_empty(positions, dtype=torch.long), 1.0, 30.0 * softcap)
    floats = logits.new_empty(*positions, count, dtype=torch.float32)
    chosen = Chosen(logits.new_empty(*positions, count, dtype=torch.long), floats, 0)
    grad = ChosenGradient(floats.new_empty(*positions, NUM_STATS), floats, floats, floats, floats if entropy else None)
    with triton_launches(target) as launches:
        backend.pick(rows, chosen)
        backend.chosen_gradient(rows, chosen, grad, torch.empty_like(logits))
    return launches


def launch_liger(length: int, vocab: int) -> list[Launched]:
    from contenders.peers import liger_triton_loss

    logits = torch.empty(2, length + 1, vocab, dtype=torch.bfloat16, requires_grad=True)
    floats, labels = torch.ones(2, length), torch.zeros(2, length, dtype=torch.long)
    with triton_launches("sm_80") as launches:
        liger_triton_loss(logits, floats, torch.ones(2), floats.bool(), labels).backward()
    return launches


def read(launched: Launched) -> Code:
    asm = launched.compiled.asm
    return read_amd(asm["amdgcn"]) if "amdgcn" in asm else read_nvidia(asm["cubin"])[launched.compiled.name]


def triton_entries(target: str) -> Iterator[Entry]:
    for dtype, softcap, entropy in itertools.product(DTYPES, (False, True), (False, True)):
        logits = torch.empty(2, 4, VOCAB, dtype=DTYPES[dtype])
        stats, terms, gradient, one_pass = launch_ours(target, logits, softcap, entropy)
        *_, sliced, one_pass_sliced = launch_ours(target, logits[:, :-1], softcap, entropy)
        yield Entry("triton", target, "row_stats", dtype, option_names(softcap, entropy), read(stats))
        yield Entry("triton", target, "row_gradient", dtype, option_names(softcap, entropy), read(gradient))
        yield Entry("triton", target, "row_gradient", dtype, option_names(softcap, entropy, True), read(sliced))
        if not entropy:
            yield Entry("triton", target, "one_pass", dtype, option_names(softcap, False), read(one_pass))
            yield Entry("triton", target, "one_pass", dtype, option_names(softcap, False, True), read(one_pass_sliced))
    yield Entry("triton", target, "sequence_terms", "fp32", "", read(terms)._replace(loop=None))
    for dtype in DTYPES:
        dots, *sums = launch_support(target, DTYPES[dtype])
        yield Entry("triton", target, "dots", dtype, "", read(dots))
        for launched, options in zip(sums, ("", "into fp32", "from fp32"), strict=True):
            yield Entry("triton", target, "sum_rows", dtype, options, read(launched))
    for dtype, every_option in itertools.product(DTYPES, (False, True)):
        logits = torch.empty(2, 4, VOCAB, dtype=DTYPES[dtype])
        pick, gradient = launch_chosen(target, logits, softcap=every_option, entropy=every_option)
        if not every_option:
            yield Entry("triton", target, "pick", dtype, "", read(pick))
        options = option_names(every_option, every_option)
        yield Entry("triton", target, "chosen_gradient", dtype, options, read(gradient))


def cuda_entries(target: str) -> Iterator[Entry]:
    for symbol, code in sorted(read_nvidia(cuda_cubin(target)).items()):
        if "sequence_terms" in symbol:
            yield Entry("cuda", target, "sequence_terms", "fp32", "", code._replace(loop=None))
            continue
        dtype = "bf16" if "bfloat16" in symbol else "fp16" if "half" in symbol else "fp32"
        kernel = next((name for name in MAX_INSTRUCTIONS if f"{name}_kernel" in symbol), None)
        if kernel:
            yield Entry("cuda", target, kernel, dtype, "", code)
            continue
        kernel, flags = next(name for name in MAX_PER_LOGIT if name in symbol), re.findall(r"Lb([01])E", symbol)
        if kernel == "one_pass":
            flags.insert(1, "0")
        softcap, entropy, *aligned_alike = (flag == "1" for flag in flags)
        yield Entry("cuda", target, kernel, dtype, option_names(softcap, entropy, aligned_alike == [False]), code)


def liger_entries() -> Iterator[Entry]:
    for vocab in (152_064, VOCAB):
        for launched in launch_liger(4, vocab):
            kernel = "row_gradient" if "bwd" in launched.compiled.name else "row_stats"
            code = read(launched)
            if code.loop:
                yield Entry("liger", "sm_80", kernel, "bf16", f"V={vocab}", code)


def misses(entry: Entry) -> Iterator[str]:
    if entry.code.spilled:
        yield f"{entry.name}: spills registers"
    if entry.kernel in ("dots", "sum_rows"):  # an entry's index and factor are scalars
        scalars = {32, 64} if entry.kernel == "sum_rows" else set()
        if {bits for loop in entry.loops for bits in loop.loads} - scalars != {128}:
            yield f"{entry.name}: its rows are loaded narrower than 128 bits"
    if entry.kernel in MAX_INSTRUCTIONS and entry.target == "sm_80":
        limit = MAX_INSTRUCTIONS[entry.kernel][entry.source]
        if entry.code.instructions > limit:
            yield f"{entry.name}: {entry.code.instructions} instructions, over {limit}"
    if entry.kernel not in MAX_PER_LOGIT:
        return
    if len(entry.loops) < 1 + (entry.kernel == "one_pass"):
        yield f"{entry.name}: no streaming loop was found"
        return
    if {bits for loop in entry.loops for bits in loop.stores + ([] if "sliced" in entry.options else loop.loads)} - {
        128
    }:
        yield f"{entry.name}: the inner loop has accesses narrower than 128 bits"
    limit = MAX_PER_LOGIT[entry.kernel]
    if (entry.target, entry.dtype, entry.options) == ("sm_80", "bf16", "") and entry.per_logit > limit:
        yield f"{entry.name}: {entry.per_logit:.1f} instructions per logit, over {limit}"


def launcher_misses() -> Iterator[str]:
    """Shapes from one row to a million, some with strides past 2^31. Meta tensors hold no memory."""
    shapes = [(2, 4), (1, 1), (3, 17), (16, 16), (8, 8192), (2, 16_384), (1, 1 << 20), (1 << 20, 1)]
    launches = [
        launched
        for shape, vocab in itertools.product(shapes, (VOCAB, 152_064))
        for launched in launch_ours("sm_80", torch.empty(*shape, vocab, dtype=torch.bfloat16, device="meta"))
    ]
    launches += [launched for count in (1, 17, 4096) for launched in launch_support("sm_80", torch.bfloat16, count)]
    for shape, count in zip(shapes, itertools.cycle((1, 16, 33, 128))):
        launches += launch_chosen("sm_80", torch.empty(*shape, VOCAB, dtype=torch.bfloat16, device="meta"), count)
    distinct_kernels = 10
    recompiles = len({id(launched.compiled) for launched in launches}) - distinct_kernels
    print(f"\n{recompiles} recompiles over {len(launches)} launches")
    if recompiles:
        yield f"{recompiles} recompiles when the shape changes"
    for _, grid, _ in launches:
        if any(size > limit for size, limit in zip(grid, (2**31 - 1, 65_535, 65_535), strict=False)):
            yield f"the grid {grid} is too large"


def show(entry: Entry) -> None:
    widths = [{bits for loop in entry.loops for bits in loop[side]} for side in (1, 2)]
    loads, stores = ("/".join(map(str, sorted(found))) or "-" for found in widths)
    count = f"{entry.per_logit:.1f}" if entry.loops and entry.kernel in MAX_PER_LOGIT else "-"
    if entry.kernel in MAX_INSTRUCTIONS:
        count = f"{entry.code.instructions} in all"
    print(
        f"{entry.name:58}{entry.code.registers:>10}{entry.code.spilled:>8}{loads:>11}{stores:>12}{count:>13}",
        flush=True,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="exit with 1 if a target is missed")
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--sources", nargs="+", choices=["triton", "cuda"], help="default: both, if nvcc is found")
    args = parser.parse_args()
    sources = args.sources or (["triton", "cuda"] if shutil.which("nvcc") else ["triton"])

    groups = [triton_entries(target) for target in args.targets if "triton" in sources]
    groups += [cuda_entries(target) for target in args.targets if "cuda" in sources and target.startswith("sm_")]
    print(f"{'kernel':58}{'registers':>10}{'spills':>8}{'load bits':>11}{'store bits':>12}{'instr/logit':>13}")
    missed = []
    count = 0
    for entry in itertools.chain(*groups):
        show(entry)
        missed += misses(entry)
        count += 1
    if importlib.util.find_spec("liger_kernel"):
        for entry in liger_entries():
            show(entry)
    missed += launcher_misses()

    print(*(f"MISSED {miss}\n" for miss in missed), sep="", end="")
    verdict = f"{len(missed)} targets missed" if missed else "all targets met"
    print(f"{count} kernels compiled from {' and '.join(sources)} (Triton {triton.__version__}), none run: {verdict}")
    return int(args.check and bool(missed))


if __name__ == "__main__":
    sys.exit(main())
