"""The cases of `bench_head.py --support`: the head on a top-p sampler's support, forward plus backward in bf16."""

import argparse
import itertools
from collections.abc import Callable
from typing import Any

import harness
import peers
import torch
import workloads
from harness import Contender
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tepo_kernels import linear_tepo_loss, linear_token_logprobs

OURS, DENSE = "tepo: on the support", "tepo: the dense head"


def race(args: argparse.Namespace, batch: int, length: int, width: int, vocab: int) -> None:
    torch.manual_seed(0)
    device, tokens, records = args.device, batch * length, []
    hidden = torch.randn(batch, length, width, dtype=torch.bfloat16, device=device)
    weight = torch.randn(vocab, width, dtype=torch.bfloat16, device=device).mul_(2 / width**0.5)
    labels = (vocab ** torch.rand(batch, length, device=device)).long() - 1

    def pair(rows: list[list[int]]) -> tuple[Tensor, Tensor]:
        counts = torch.tensor(list(map(len, rows)), device=device).view_as(labels)
        return torch.tensor(list(itertools.chain(*rows)), device=device), counts

    def contender(name: str, support: Any, loss_fn: Callable[..., Tensor] = linear_tepo_loss, **how: Any) -> Contender:
        """Only those on the usual support are compared with each other."""
        with torch.no_grad():
            logp = linear_token_logprobs(hidden, weight, labels, support=support)
        torch.manual_seed(0)
        rest = *harness.rollout(logp, False, 0), labels
        to, trained = how.get("to", torch.bfloat16), not how.get("frozen")

        def run() -> Any:
            leaves = [hidden.detach().requires_grad_(), weight.detach().requires_grad_(trained)]
            loss = loss_fn(*(leaf.to(to) for leaf in leaves), *rest, support=support)
            found = loss, torch.autograd.grad(loss, leaves[: 1 + trained])[0]
            return found if support is usual or support is table else None

        return Contender(name, run)

    def case(title: str, *contenders: Contender, repeats: int = args.repeats) -> None:
        results = harness.race(title, list(contenders), device, repeats)
        records.append(harness.show(title, results, tokens, results[0].name))

    rows = workloads.supports(labels.flatten().tolist(), vocab)
    usual, table = (
        pair(rows),
        pad_sequence(list(map(torch.tensor, rows)), True, -1).unflatten(0, labels.shape).to(device),
    )
    print(f"{tokens:,} tokens, {len(usual[0]):,} candidates, head {width:,} x {vocab:,}")
    wide = {"to": torch.float32} if device.type == "cpu" else {}  # which a CPU multiplies faster
    trl = contender("TRL with support_ids" + ", fp32" * bool(wide), table, peers.trl_head_loss, **wide)
    case("A trained head", contender(OURS, usual), contender(DENSE, None), trl)
    case("A frozen head", contender(OURS, usual, frozen=True), contender(DENSE, None, frozen=True))
    plain = contender("gathered in plain torch", usual, peers.gathered_head_loss, frozen=True)
    ours = contender(OURS, usual, frozen=True), contender("tepo: given as a table", table, frozen=True)
    case("A frozen head, gathered", *ours, plain, repeats=7 * args.repeats)

    each = max(min(20_000, vocab // 8) // tokens, 2)
    ids = torch.randint(vocab, (tokens, each)).tolist()
    shapes = {
        "tepo: spread evenly": ids,
        "tepo: nearly all on one token": [list(itertools.chain(*ids)), *([] for _ in ids[1:])],
    }
    case(
        f"{each * tokens:,} candidates",
        *(contender(name, pair(rows)) for name, rows in shapes.items()),
        repeats=7 * args.repeats,
    )
    shapes = {"tepo: spread evenly": [row[:1] for row in ids], "tepo: half on one id": [[7]] * tokens}
    case(
        "Two candidates a token",
        *(contender(name, pair(rows)) for name, rows in shapes.items()),
        repeats=7 * args.repeats,
    )

    sizes = [vocab // 64, vocab // 64 + 1, vocab]  # the last that is gathered, and the first that is masked
    starts = torch.randint(vocab, (batch, length, 1), device=device, dtype=torch.int32)
    tables = ((starts + torch.arange(size, device=device, dtype=torch.int32)) % vocab for size in sizes)
    case(
        "Large supports", contender(DENSE, None), *(contender(f"tepo: {ids.shape[2]:,} a token", ids) for ids in tables)
    )
    harness.save(args.output, device, records)
