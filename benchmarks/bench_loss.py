"""Time `tepo_loss`, forward plus backward, beside the memory floor and every peer that runs here."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import harness
import peers
import torch
from harness import Contender
from torch import Tensor

from tepo_kernels import backends, tepo_loss, token_logprobs

FLOOR, ONE_PASS_FLOOR = "floor: a read and a rewrite", "floor of one pass: a rewrite"
EAGER_BYTES_PER_LOGIT = 24  # our two copies of the logits, and the fp32 tensors that eager holds at once


class Case(NamedTuple):
    batch: int
    length: int
    vocab: int
    dtype: str = "bf16"
    ragged: bool = False
    with_peers: bool = True
    on_policy: bool = False

    def __str__(self) -> str:
        kind = ("ragged" if self.ragged else "dense") + ", on-policy" * self.on_policy
        return f"{self.batch} x {self.length:,} x {self.vocab:,}, {self.dtype}, {kind}"


def fitted(case: Case, device: torch.device) -> Case:
    """Halves the batch, then the length, until the hungriest contender fits."""
    per_logit = EAGER_BYTES_PER_LOGIT if case.with_peers else 4 * harness.DTYPES[case.dtype].itemsize
    while case.batch * case.length * case.vocab * per_logit > 0.8 * harness.free_bytes(device) and case.length > 1:
        fewer = case.batch > (2 if case.ragged else 1)
        case = case._replace(batch=case.batch // 2) if fewer else case._replace(length=case.length // 2)
    return case


def cases(device: torch.device, quick: bool) -> list[Case]:
    batch, length = (8, 8192) if device.type == "cuda" else (8, 128)
    if quick:
        return [Case(4, length // 2, 152_064)]
    first = Case(batch, length, 152_064)
    grid = [first, first._replace(on_policy=True), first._replace(ragged=True), first._replace(dtype="fp32")]
    grid += [first._replace(dtype="fp32", ragged=True), *(first._replace(vocab=vocab) for vocab in (128_256, 50_257))]
    growth = [Case(count, length, 152_064, with_peers=False) for count in (4, 40)]
    return [*grid, *growth, Case(8, 64, 32, "fp32")]


def memory_floor(logits: Tensor, reads: int = 2) -> None:
    """The traffic that no implementation avoids, by the cheapest arithmetic on the widest words."""
    flat = logits.detach().view(-1).view(torch.uint8)
    words = flat[: len(flat) // 8 * 8].view(torch.int64)
    if reads > 1:
        words.sum()
    words.bitwise_not_()


def contenders(case: Case, device: torch.device, compiled: bool = True) -> tuple[list[Contender], int, int]:
    """The contenders, the unmasked tokens, and the bytes that the batch must move."""
    torch.manual_seed(0)
    shape = (case.batch, case.length + 1, case.vocab)  # Liger needs the spare position
    original = torch.randn(shape, dtype=harness.DTYPES[case.dtype], device=device).mul_(2)
    storage, source = original.clone(), original[:, :-1]
    logits = storage.view(-1)[: source.numel()].view(source.shape).copy_(source)
    labels = torch.randint(case.vocab, source.shape[:2], device=device)
    old_logp, adv, mask = harness.rollout(token_logprobs(logits, labels), case.ragged, 0.25 * case.ragged)
    old_logp = None if case.on_policy else old_logp

    def contender(name: str, loss_fn: Callable[..., Tensor], spare: bool = False, **options: Any) -> Contender:
        def run() -> tuple[Tensor, Tensor]:
            leaf = (storage if spare else logits).detach().requires_grad_()
            loss = loss_fn(leaf, old_logp, adv, mask, labels, **options)
            return loss, torch.autograd.grad(loss, leaf)[0][0, : case.length]

        return Contender(name, run, (lambda: storage.copy_(original)) if spare else (lambda: logits.copy_(source)))

    found = [contender("tepo_loss", tepo_loss), contender("tepo_loss, in place", tepo_loss, inplace=True)]
    if case.on_policy:
        found.append(contender("tepo_loss, one pass", tepo_loss, one_pass=True))
        found.append(contender("tepo_loss, one pass, in place", tepo_loss, one_pass=True, inplace=True))
        found.append(Contender(ONE_PASS_FLOOR, lambda: memory_floor(logits, reads=1)))
    if not backends.obstacle("cpu", device, logits.dtype) and getattr(backends.load("cpu"), "isa", "") == "avx512":
        for name, inplace in {"tepo_loss, AVX2": False, "tepo_loss, AVX2, in place": True}.items():
            entry = contender(name, tepo_loss, inplace=inplace)
            entry.run = functools.partial(with_avx2, entry.run)
            found.append(entry)
    if not backends.obstacle("cuda", device, logits.dtype):
        found.append(contender("tepo_loss, CUDA back end", tepo_loss, backend="cuda"))
    found.append(Contender(FLOOR, lambda: memory_floor(logits)))
    if device.type == "cuda":
        found.append(Contender("one copy: 2/3 of that traffic", lambda: (storage.copy_(original), None)[1]))
    if case.with_peers:
        if compiled:
            torch.compiler.reset()
            found.append(
                contender("torch.compile, cross_entropy", torch.compile(peers.cross_entropy_loss, dynamic=False))
            )
            found.append(contender("torch.compile, log_softmax", torch.compile(peers.log_softmax_loss, dynamic=False)))
        if not backends.obstacle("triton", device, logits.dtype):
            found.append(contender("Liger", peers.liger_triton_loss, spare=True))
            found.append(contender("Liger, in place", peers.liger_triton_loss, spare=True, inplace=True))
            found.append(contender("TRL, Triton", peers.trl_triton_loss))
        found += [contender("TRL", peers.trl_loss), contender("eager", peers.log_softmax_loss)]
    rows_moved = int(mask.sum() + mask[adv != 0].sum()) + mask.numel()
    return found, int(mask.sum()), rows_moved * case.vocab * logits.itemsize


def with_avx2(run: Callable[[], Any]) -> Any:
    os.environ["TEPO_CPU_ISA"] = "avx2"
    try:
        return run()
    finally:
        del os.environ["TEPO_CPU_ISA"]


def measure(case: Case, device: torch.device, repeats: int) -> dict[str, Any]:
    found, tokens, moved_bytes = contenders(case, device)
    results = harness.race(str(case), found, device, repeats if case.vocab > 1000 else 100 * repeats)
    return harness.show(str(case), results, tokens, FLOOR, moved_bytes)


def main() -> None:
    args = harness.parser(__doc__, "bench_loss").parse_args()
    print(harness.environment(args.device))
    records = [measure(fitted(case, args.device), args.device, args.repeats) for case in cases(args.device, args.quick)]
    harness.save(args.output, args.device, records)


if __name__ == "__main__":
    main()
