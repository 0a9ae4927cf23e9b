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

from tepo_kernels.backends.base import Kind

from .assembly import Code, Loop, read_amd, read_nvidia
from .offline_compile import TARGETS, Launched, cuda_cubin
from .sample_launches import launch_chosen, launch_divergence, launch_liger, launch_ours, launch_support

DTYPES = {"bf16": torch.bfloat16, "fp16": torch.float16, "fp32": torch.float32}
VOCAB = 50_257  # odd, so rows start at every alignment
# These hold on sm_80, in bf16, with default options. A divergence reads two logits for each token id.
MAX_PER_LOGIT = {
    "row_stats": 9,
    "row_gradient": 8,
    "one_pass": 14,
    "pair_stats reverse_kl": 19,
    "pair_stats forward_kl": 18,
    "pair_stats jsd": 17,
    "mixture_stats": 30,
    "pair_gradient reverse_kl": 9,
    "pair_gradient forward_kl": 14,
    "pair_gradient jsd": 29,
}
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


def divergence_kernel(symbol: str, kind: Kind) -> str | None:
    """Returns the name under which a kernel of a divergence has its budget."""
    if "mixture_stats" in symbol:
        return "mixture_stats"
    return next((f"{name} {kind.name.lower()}" for name in ("pair_stats", "pair_gradient") if name in symbol), None)


def triton_divergence_entries(target: str) -> Iterator[Entry]:
    """Every kind is compiled in bf16. A JSD needs the most registers, so it stands for the other dtypes and options."""
    samples = [("bf16", kind, "") for kind in Kind]
    samples += [("fp32", Kind.JSD, ""), ("fp16", Kind.JSD, "every option"), ("bf16", Kind.REVERSE_KL, "sliced")]
    for dtype, kind, options in samples:
        logits = torch.empty(2, 4, VOCAB, dtype=DTYPES[dtype])
        logits = logits[:, :-1] if options == "sliced" else logits
        for launched in launch_divergence(target, logits, kind, options == "every option"):
            kernel = divergence_kernel(launched.compiled.name, kind)
            yield Entry("triton", target, kernel, dtype, options, read(launched))


def cuda_entries(target: str) -> Iterator[Entry]:
    for symbol, code in sorted(read_nvidia(cuda_cubin(target)).items()):
        if "sequence_terms" in symbol:
            yield Entry("cuda", target, "sequence_terms", "fp32", "", code._replace(loop=None))
            continue
        dtype = "bf16" if "bfloat16" in symbol else "fp16" if "half" in symbol else "fp32"
        kind = re.search(r"KindE(\d)", symbol)
        kernel = divergence_kernel(symbol, Kind(int(kind[1])) if kind else Kind.JSD)
        if kernel:
            yield Entry("cuda", target, kernel, dtype, "" if "Lb1E" in symbol else "softcap or sliced", code)
            continue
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
    for shape in shapes:
        launches += launch_divergence(
            "sm_80", torch.empty(*shape, VOCAB, dtype=torch.bfloat16, device="meta"), Kind.JSD
        )
    distinct_kernels = 13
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
        f"{entry.name:66}{entry.code.registers:>10}{entry.code.spilled:>8}{loads:>11}{stores:>12}{count:>13}",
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
    groups += [triton_divergence_entries(target) for target in args.targets if "triton" in sources]
    groups += [cuda_entries(target) for target in args.targets if "cuda" in sources and target.startswith("sm_")]
    print(f"{'kernel':66}{'registers':>10}{'spills':>8}{'load bits':>11}{'store bits':>12}{'instr/logit':>13}")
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
