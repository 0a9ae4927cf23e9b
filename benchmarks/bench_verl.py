"""Times old log-probs plus an update in verl's real worker, on our engine and on the stock one, and counts the tokens.

Run it in the environment of `make test-verl`. It uses the CPU. It also shows what verl's driver does to groups.
"""

import itertools
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import harness
import torch
from contenders import verl_worker
from harness import Case, Contender, Outcome, Result, Setup, models, workloads
from harness.workloads import GROUP, VOCAB, Rollout

from tepo_kernels import group_advantages
from tepo_kernels.trunk import MaxTokens, Mode, RowToPlan, ZeroAdvantage, plan_step

UNLIMITED = MaxTokens(1 << 40)
ROWS_ON_A_RANK = 4 * GROUP  # in each optimiser step

BY_TOKENS = {"use_dynamic_bsz": True, "max_token_len_per_gpu": 1024, "infer_max_token_len_per_gpu": 1024}

# Without flash attention, verl masks a whole [tokens,tokens] square. A row at a time spares it that.
BY_ROW = {"use_dynamic_bsz": False, "micro_batch_size_per_gpu": 1, "infer_micro_batch_size_per_gpu": 1}


def rows_of(rollout: Rollout, adv: torch.Tensor) -> list[verl_worker.Row]:
    rows = []
    for prompt, response, own_adv in zip(rollout.prompts, rollout.responses, adv, strict=True):
        ones = torch.ones(len(response), dtype=torch.long)
        ids = {"prompts": torch.tensor(prompt), "responses": torch.tensor(response)}
        rows.append({**ids, "response_mask": ones, "advantages": own_adv * ones})
    return rows


def rows_of_groups(length: int) -> list[verl_worker.Row]:
    groups = workloads.groups(5, length, length, unanimous=2)
    return rows_of(groups, group_advantages(torch.tensor(groups.rewards).view(-1, GROUP)).flatten())


class Engine:
    """Holds one of verl's workers, and counts the tokens that it runs."""

    def __init__(
        self, name: str, vendor: str, folder: str, settings: dict[str, Any], setup: Setup, **model: Any
    ) -> None:
        settings = settings | {"mixed_precision": {"param_dtype": setup.dtype_name}}
        self.name = name
        self.worker = verl_worker.worker(
            vendor, folder, {"enable_gradient_checkpointing": False, **model}, settings, {}
        )
        self.passes = verl_worker.watch_tokens(self.worker)

    def contender(self, rows: list[verl_worker.Row], **options: Any) -> Contender:
        figures = {}

        def step() -> Outcome:
            old = verl_worker.logprobs(self.worker, rows)
            scored = [row | {"old_log_probs": scores[0]} for row, scores in zip(rows, old, strict=True)]
            gradient, _ = verl_worker.update(self.worker, scored, **options)
            figures["Tokens"] = sum(tokens for tokens, _ in self.passes)
            return Outcome(gradient)

        return Contender(self.name, step, self.passes.clear, figures=figures)


def updates(folder: str, length: int, setup: Setup) -> Iterator[Case]:
    engines = [
        Engine("tepo", "tepo", folder, BY_TOKENS, setup),
        Engine("stock", "", folder, BY_TOKENS, setup),
        Engine("stock, a row at a time", "", folder, BY_ROW, setup),
    ]

    def race(title: str, rows: list[verl_worker.Row], **options: Any) -> Case:
        return harness.race(title, [engine.contender(rows, **options) for engine in engines], setup)

    yield race("groups of 8, 40% unanimous", rows_of_groups(length))

    others = {
        "a row for each of 8 turns": workloads.turns(2, 8, 2 * length, length // 2),
        "nothing to share or drop": workloads.strangers(16, length, length),
    }
    for title, rollout in others.items():
        yield race(title, rows_of(rollout, torch.tensor(rollout.rewards) - 0.4))

    # This case comes after the others, since it changes the workers' loss.
    for engine in engines:
        verl_worker.distil(engine.worker)
    with_a_teacher = [verl_worker.with_a_teacher(row, VOCAB, 32) for row in rows_of_groups(length)]
    yield race("the same groups, with top-32 distillation", with_a_teacher, distillation_use_topk=True)
    yield with_fused_kernels(folder, length, setup)


def with_fused_kernels(folder: str, length: int, setup: Setup) -> Case:
    """verl patches the model's class for good, so no stock engine without the flag can run after this."""
    fused = {"use_fused_kernels": True, "fused_kernel_options": {"impl_backend": "torch"}}
    engines = [
        Engine("tepo", "tepo", folder, BY_TOKENS, setup),
        Engine("tepo, use_fused_kernels", "tepo", folder, BY_TOKENS, setup, **fused),
        Engine("stock, use_fused_kernels", "", folder, BY_TOKENS, setup, **fused),
    ]
    rows = rows_of_groups(length)
    return harness.race("the groups, with use_fused_kernels", [engine.contender(rows) for engine in engines], setup)


class Deal(NamedTuple):
    """Describes one way in which a rollout's rows reach the ranks."""

    name: str
    rows_of_each_rank: list[list[int]]
    is_exchanged: bool  # Our engine trades the rows of each step among the ranks.


def has_an_advantage(row: int) -> bool:
    """Two of every five groups are unanimous."""
    return row // GROUP % 5 not in (1, 3)


def shares_of_a_step(deal: Deal, rows: list[list[int]], step: int) -> list[list[int]]:
    """Returns the rows that get a graph on each rank."""
    shares = [own[step * ROWS_ON_A_RANK : (step + 1) * ROWS_ON_A_RANK] for own in deal.rows_of_each_rank]
    if deal.is_exchanged:
        members = list(itertools.chain(*shares))
        planned = [RowToPlan(rows[row], has_an_advantage(row)) for row in members]
        plan = plan_step(planned, Mode.FLAT, UNLIMITED, ZeroAdvantage.SCORE, len(shares))
        shares = [list(map(members.__getitem__, places)) for (places,) in plan.microbatches]
    return [list(filter(has_an_advantage, share)) for share in shares]


def figures_of(deal: Deal, rows: list[list[int]], steps: int) -> dict[str, float]:
    def tokens_of(share: list[int]) -> int:
        return plan_step([RowToPlan(rows[row]) for row in share], Mode.FLAT, UNLIMITED).tokens

    together = []
    busiest = []
    tokens = 0
    for step in range(steps):
        shares = shares_of_a_step(deal, rows, step)
        loads = list(map(tokens_of, shares))
        busiest.append(max(loads) / statistics.fmean(loads))
        tokens += sum(loads)
        for share in shares:
            groups = [row // GROUP for row in share]
            together += map(groups.count, groups)

    fewest = tokens_of(list(filter(has_an_advantage, range(len(rows)))))
    return {"Together": statistics.fmean(together), "Busiest": max(busiest), "Tokens over the fewest": tokens / fewest}


def scattering(ranks: int, steps: int) -> Case:
    from tepo_kernels.integrations.verl.driver import order

    rows = [row[:-1] for row in workloads.groups(4 * ranks * steps, 64, 64).rows]
    by_the_driver = verl_worker.as_the_driver_deals([len(row) + 1 for row in rows], ranks)
    deals = [Deal("verl's driver", by_the_driver, False), Deal("the engine's exchange", by_the_driver, True)]
    if steps > 1:
        in_whole_groups = order([row // GROUP for row in range(len(rows))], ROWS_ON_A_RANK * ranks, ranks)
        by_rank = torch.tensor(in_whole_groups).view(ranks, -1).tolist()
        deals.append(Deal("with TEPO_VERL_WHOLE_GROUPS=1", by_rank, True))

    results = [Result(deal.name, figures=figures_of(deal, rows, steps)) for deal in deals]
    return Case(f"{ranks} ranks, {steps} steps for each rollout", results)


def on_the_rank(folder: str, length: int, output: Path, setup: Setup) -> None:
    scatterings = itertools.starmap(scattering, itertools.product((2, 8, 64), (1, 4)))
    harness.run(itertools.chain(updates(folder, length, setup), scatterings), output, setup, median=length)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--median", type=int, default=64, help="tokens of a response, and of a prompt")
    parser.set_defaults(device=torch.device("cpu"))
    args, setup = harness.arguments(parser)
    if not setup.on_a_cpu:
        parser.error("this benchmark starts verl's worker on the CPU; leave out --device")

    with tempfile.TemporaryDirectory() as folder:
        models.narrow("llama", setup).save_pretrained(folder)
        verl_worker.on_ranks(1, on_the_rank, folder, 8 if setup.quick else args.median, args.output, setup)


if __name__ == "__main__":
    main()
