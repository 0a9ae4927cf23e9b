"""Time old log-probs plus an update in verl's real worker, on our engine and on the stock one, and count the tokens.

Run it in the environment of `make test-verl`. It also shows what verl's driver does to groups.
"""

import argparse
import functools
import itertools
import json
import statistics
import tempfile
from typing import Any

import harness
import torch
import transformers
import verl_worker
import workloads
from turns import Timings, interleaved, show
from workloads import GROUP, Rollout

from tepo_kernels import group_advantages
from tepo_kernels.trunk import MaxTokens, Mode, Row, ZeroAdvantage, plan_step


def rows_of(given: Rollout, adv: torch.Tensor) -> list[verl_worker.Row]:
    rows = []
    for prompt, response, own in zip(given.prompts, given.responses, adv, strict=True):
        ones = torch.ones(len(response), dtype=torch.long)
        ids = {"prompts": torch.tensor(prompt), "responses": torch.tensor(response)}
        rows.append({**ids, "response_mask": ones, "advantages": own * ones})
    return rows


UNLIMITED = MaxTokens(1 << 40)


def race(folder: str, args: argparse.Namespace) -> dict[str, Timings]:
    def budget(tokens: int) -> dict[str, Any]:
        return {"use_dynamic_bsz": True, "max_token_len_per_gpu": tokens, "infer_max_token_len_per_gpu": tokens}

    # Without flash attention, verl masks a whole [tokens,tokens] square. A row at a time spares it that.
    alone = {"use_dynamic_bsz": False, "micro_batch_size_per_gpu": 1, "infer_micro_batch_size_per_gpu": 1}
    engines = {"tepo": ("tepo", budget(1024)), "stock": ("", budget(1024)), "stock, a row at a time": ("", alone)}
    plain = {"enable_gradient_checkpointing": False}
    workers = {
        name: verl_worker.worker(vendor, folder, plain, engine, {}) for name, (vendor, engine) in engines.items()
    }
    passes = {name: verl_worker.watch_tokens(worker) for name, worker in workers.items()}

    def step(name: str, rows: list[verl_worker.Row]) -> torch.Tensor:
        passes[name].clear()
        old = verl_worker.logprobs(workers[name], rows)
        rows = [row | {"old_log_probs": scores[0]} for row, scores in zip(rows, old, strict=True)]
        options = {"distillation_use_topk": True} if "teacher_ids" in rows[0] else {}
        return verl_worker.update(workers[name], rows, **options)[0]

    length, found = args.median, {}
    groups, turns = workloads.groups(5, length, length, 2), workloads.turns(2, 8, 2 * length, length // 2)
    strangers = workloads.strangers(16, length, length)
    cases = {
        "groups of 8, 40% unanimous": rows_of(
            groups, group_advantages(torch.tensor(groups.rewards).view(-1, GROUP)).flatten()
        ),
        "a row for each of 8 turns": rows_of(turns, torch.tensor(turns.rewards) - 0.4),
        "nothing to share or drop": rows_of(strangers, torch.tensor(strangers.rewards) - 0.4),
    }

    # This case comes last, since it changes the workers' loss.
    vocab = transformers.AutoConfig.from_pretrained(folder).vocab_size
    cases["the same groups, with top-32 distillation"] = [
        verl_worker.with_a_teacher(row, vocab, 32) for row in cases["groups of 8, 40% unanimous"]
    ]

    for title, rows in cases.items():
        if "teacher_ids" in rows[0]:
            for worker in workers.values():
                verl_worker.distil(worker)
        ours, *others = (step(name, rows) for name in workers)
        if not all((ours - other).norm() < 1e-4 * other.norm() for other in others):
            raise SystemExit("The gradients disagree.")
        timings = interleaved({name: functools.partial(step, name, rows) for name in workers}, args)
        found[title] = {f"{name}, {sum(n for n, _ in passes[name]):,} tokens": timings[name] for name in workers}
        show(title, found[title])
    return found


def together(shares: list[list[int]]) -> float:
    return statistics.fmean(sum(a // GROUP == b // GROUP for b in share) for share in shares for a in share)


def distinct_tokens(rows: list[list[int]]) -> int:
    return plan_step(list(map(Row, rows)), Mode.FLAT, UNLIMITED).tokens


def scattering() -> list[dict[str, Any]]:
    """Four groups a rank in each step, of which 40% are unanimous. Tokens are those that get a graph."""
    from tepo_kernels.integrations.verl.driver import order

    print(f"\n{'ranks':>5}{'steps':>6}  {'':34}{'together':>9}{'busiest':>9}{'tokens':>8}")
    found = []
    for ranks, steps in itertools.product((2, 8, 64), (1, 4)):
        given = workloads.groups(4 * ranks * steps, 64, 64)
        rows = [(p + r)[:-1] for p, r in zip(given.prompts, given.responses, strict=True)]
        live, size = [n // GROUP % 5 not in (1, 3) for n in range(len(rows))], 4 * GROUP
        theirs = verl_worker.as_the_driver_deals([len(row) + 1 for row in rows], ranks)
        hooked = order([n // GROUP for n in range(len(rows))], size * ranks, ranks)
        hooked = [hooked[rank * size * steps : (rank + 1) * size * steps] for rank in range(ranks)]
        deals = {"verl's driver": (theirs, False), "the engine's exchange": (theirs, True)}
        deals |= {"with TEPO_VERL_WHOLE_GROUPS=1": (hooked, True)} if steps > 1 else {}
        for name, (by_rank, exchanged) in deals.items():
            shares, busiest, tokens = [], [], 0
            for start in range(0, size * steps, size):
                step = [share[start : start + size] for share in by_rank]
                if exchanged:
                    members = [row for share in step for row in share]
                    planned = [Row(rows[row], live[row]) for row in members]
                    plan = plan_step(planned, Mode.FLAT, UNLIMITED, ZeroAdvantage.SCORE, ranks)
                    step = [[members[place] for place in share] for (share,) in plan.microbatches]
                step = [[row for row in share if live[row]] for share in step]
                loads = [distinct_tokens([rows[row] for row in share]) for share in step]
                shares, tokens = shares + step, tokens + sum(loads)
                busiest.append(max(loads) / statistics.fmean(loads))
            figures = together(shares), max(busiest), tokens / distinct_tokens(list(itertools.compress(rows, live)))
            print(f"{ranks:>5}{steps:>6}  {name:34}{figures[0]:>9.1f}{figures[1]:>9.2f}{figures[2]:>8.2f}", flush=True)
            found.append({"ranks": ranks, "steps": steps, "deal": name, "together, busiest, tokens": figures})
    return found


def run(folder: str, args: argparse.Namespace) -> dict[str, Any]:
    return {"cases": race(folder, args), "scattering": scattering()}


def main() -> None:
    parser = harness.parser(__doc__, "bench_verl")
    parser.add_argument("--median", type=int, default=64, help="tokens of a response, and of a prompt")
    parser.set_defaults(repeats=3, device=torch.device("cpu"))
    args = parser.parse_args()
    args.median = 8 if args.quick else args.median
    with tempfile.TemporaryDirectory() as folder:
        workloads.narrow("llama").save_pretrained(folder)
        (found,) = verl_worker.on_ranks(1, run, folder, args)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    args.output.write_text(json.dumps({"format": 1, **harness.environment(args.device), **found}) + "\n")


if __name__ == "__main__":
    main()
