"""Time `linear_tepo_loss`, forward plus backward in bf16, beside three bare products and every peer that runs here."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import harness
import peers
import supports
import torch
import torch.nn.functional as F
from harness import Contender
from torch import Tensor

from tepo_kernels import linear_tepo_loss, linear_token_logprobs, tepo_loss

FLOOR = "three bare products"


class Case(NamedTuple):
    batch: int
    length: int
    hidden: int
    vocab: int
    budget_rows: int | None = None  # measures memory alone, under this budget

    def __str__(self) -> str:
        budget = f", budget of {self.budget_rows} rows" if self.budget_rows else ""
        return f"{self.batch} x {self.length:,} tokens, head {self.hidden:,} x {self.vocab:,}{budget}"


def cases(device: torch.device, quick: bool) -> list[Case]:
    length = 2048 if device.type == "cuda" else 128
    if quick:
        return [Case(4, length // 2, 256, 50_257)]
    growth = [Case(batch, length, 896, 151_936, budget_rows=2 * length) for batch in (2, 20)]
    return [Case(8, length, 896, 151_936), Case(2, length, 3584, 152_064), *growth]


def bare_products(hidden: Tensor, weight: Tensor, dtype: torch.dtype) -> Callable[[], None]:
    """The three products alone, from operands and into results that already exist."""
    hidden, weight = hidden.flatten(0, 1).to(dtype), weight.to(dtype)
    logits, dhidden, dweight = (
        hidden.new_zeros(len(hidden), len(weight)),
        torch.zeros_like(hidden),
        torch.zeros_like(weight),
    )

    def run() -> None:
        torch.mm(hidden, weight.T, out=logits)
        torch.mm(logits, weight, out=dhidden)
        torch.mm(logits.T, hidden, out=dweight)

    return run


def fastest_dtype(device: torch.device) -> torch.dtype:
    """A CPU without bf16 instructions multiplies far faster in fp32. Our op widens there, so the peers may too."""
    square = torch.ones(1024, 1024, device=device)
    entries = [Contender(name, functools.partial(_square, square.to(dtype))) for name, dtype in harness.DTYPES.items()]
    return harness.DTYPES[min(harness.race("dtypes", entries, device, 5), key=lambda result: result.median).name]


def _square(matrix: Tensor) -> None:
    torch.mm(matrix, matrix)


def contenders(case: Case, device: torch.device, dtype: torch.dtype, compiled: bool = True) -> list[Contender]:
    torch.manual_seed(0)
    hidden = torch.randn(case.batch, case.length, case.hidden, dtype=torch.bfloat16, device=device)
    weight = torch.randn(case.vocab, case.hidden, dtype=torch.bfloat16, device=device).mul_(2 / case.hidden**0.5)
    labels = torch.randint(case.vocab, hidden.shape[:2], device=device)
    old_logp, adv, mask = harness.rollout(linear_token_logprobs(hidden, weight, labels), False, 0)

    def contender(name: str, loss_fn: Callable[..., Tensor], to: torch.dtype = dtype, **options: Any) -> Contender:
        def run() -> tuple[Tensor, Tensor]:
            leaves = [tensor.detach().requires_grad_() for tensor in (hidden, weight)]
            loss = loss_fn(*(leaf.to(to) for leaf in leaves), old_logp, adv, mask, labels, **options)
            return loss, torch.autograd.grad(loss, leaves)[0]

        return Contender(name + (", fp32" if to == torch.float32 else ""), run)

    if case.budget_rows:
        budget = case.budget_rows * case.vocab * 2
        return [contender("tepo: linear_tepo_loss", linear_tepo_loss, torch.bfloat16, max_logits_bytes=budget)]

    def half_dead() -> None:
        leaves = [tensor.detach().requires_grad_() for tensor in (hidden, weight)]
        half = adv * (torch.arange(case.batch, device=device) % 2)
        torch.autograd.grad(linear_tepo_loss(*leaves, old_logp, half, mask, labels), leaves)

    found = [
        contender("tepo: linear_tepo_loss", linear_tepo_loss, torch.bfloat16),
        Contender("tepo: half with no advantage", half_dead),
        Contender(FLOOR, bare_products(hidden, weight, dtype)),
        contender("tepo: F.linear, tepo_loss", lambda h, w, *batch: tepo_loss(F.linear(h, w), *batch, inplace=True)),
        contender("eager", peers.unfused_head_loss),
    ]
    if compiled:
        torch.compiler.reset()
        found.append(contender("torch.compile", torch.compile(peers.unfused_head_loss, dynamic=False)))
        found.append(contender("Liger, compiled", peers.liger_head_loss, chunk_size=case.batch, compiled=True))
    found.append(contender("Liger", peers.liger_head_loss, chunk_size=case.batch, compiled=False))
    found += [contender(f"TRL, {size:,} columns", peers.trl_head_loss, chunk_size=size) for size in (2048, 8192)]
    if dtype != torch.bfloat16:
        found.append(contender("eager, bf16", peers.unfused_head_loss, torch.bfloat16))
    return found


def main() -> None:
    parser = harness.parser(__doc__, "bench_head")
    parser.add_argument("--case", nargs=4, type=int, metavar=("B", "T", "H", "V"), help="this one shape alone")
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="the peers whose names start so")
    parser.add_argument("--support", action="store_true", help="time the head on a top-p sampler's support")
    parser.set_defaults(repeats=3)
    args = parser.parse_args()
    if args.support:
        length = 2048 if args.device.type == "cuda" else 128
        supports.race(
            args, *(args.case or (Case(4, 16, 64, 5000) if args.quick else Case(4, length, 896, 151_936))[:4])
        )
        return
    dtype = fastest_dtype(args.device)
    print(harness.environment(args.device), f"Peers and bare products multiply in {dtype}, the faster here.", sep="\n")
    records = []
    for case in [Case(*args.case)] if args.case else cases(args.device, args.quick):
        tokens = case.batch * case.length
        needed = case.vocab * (28 * case.hidden + (0 if case.budget_rows else 22 * tokens))  # by the hungriest peer
        if needed > harness.free_bytes(args.device):
            print(f"\n{case}: skipped, since the peers would not fit in memory")
            continue
        chosen = [c for c in contenders(case, args.device, dtype) if c.name.startswith(("tepo", FLOOR, *args.only))]
        results = harness.race(str(case), chosen, args.device, args.repeats)
        del chosen  # its tensors, before the next case makes its own
        records.append(harness.show(str(case), results, tokens, results[0].name if case.budget_rows else FLOOR))
    if records:
        harness.save(args.output, args.device, records)


if __name__ == "__main__":
    main()
