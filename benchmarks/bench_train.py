"""Time whole updates: beside TRL's GRPOTrainer, beside padded rows, and beside one bare row of as many tokens."""

import argparse
import contextlib
import copy
import functools
import runpy
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness
import numpy as np
import torch
import trainers
import transformers
import workloads
from turns import Cases, Timings, interleaved, show_and_save
from workloads import GROUP, Rollout

from tepo_kernels import trunk
from tepo_kernels.trunk.passes.flat import buckets, segments, varlen
from tepo_kernels.trunk.plan import layout
from tepo_trainer.models import byte_tokenizer
from tepo_trainer.samplers import Truncation, decoding

WHOLE_UPDATE = trainers.ROWS // trainers.UPDATES  # rows in one micro-batch


def check_agreement(found: torch.Tensor, expected: torch.Tensor) -> None:
    if not (found - expected).norm() < 1e-3 * expected.norm():
        raise SystemExit("The gradients disagree.")


def passes(model: Any, given: dict[str, tuple[Rollout, bool]], args: argparse.Namespace, agree: bool = True) -> Timings:
    """Forward plus backward of each rollout, packed or not. A first run compares gradients and counts tokens."""

    def run(batch: workloads.Batch, pack: bool) -> tuple[int, torch.Tensor]:
        scorer = trunk.Scorer(
            trunk.prepare(model, args.device, pack=pack), trunk.Batch(batch.ids, batch.mask, batch.attended)
        )
        loss = trunk.tepo_loss(scorer, trunk.HeadOptions(), trunk.TepoInputs(None, batch.adv))
        gradient = torch.autograd.grad(loss, list(model.parameters()), allow_unused=True)[0]
        return scorer.tokens_run, gradient

    runs = {name: functools.partial(run, rows.padded(args.device), pack) for name, (rows, pack) in given.items()}
    tokens, gradients = zip(*(run() for run in runs.values()), strict=True)
    if agree:
        check_agreement(*gradients[:2])
    return interleaved(
        {f"{name}, {n:,} tokens": run for (name, run), n in zip(runs.items(), tokens, strict=True)}, args
    )


def against_padded(model: Any, rows: Rollout, args: argparse.Namespace) -> Timings:
    return passes(model, {"pack=True": (rows, True), "pack=False": (rows, False)}, args)


def load(args: argparse.Namespace) -> Any:
    if args.model:
        return transformers.AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32).to(args.device)
    return workloads.narrow("llama").to(args.device)


@contextlib.contextmanager
def saved(kind: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        workloads.narrow(kind).save_pretrained(folder)
        byte_tokenizer().save_pretrained(folder)
        yield folder


def in_trl(name: str, model: str, rows: int | None, **options: Any) -> dict[str, Any]:
    """Returns one contender of a race, under a title that gives all its settings."""
    settings = [f"{rows} rows"] if rows else []
    settings += [f"{key}={value!r}" for key, value in options.items()]
    return {", ".join([name, *settings]): functools.partial(trainers.trl, name=name, model=model, rows=rows, **options)}


def llama_folder(args: argparse.Namespace) -> contextlib.AbstractContextManager[str]:
    return contextlib.nullcontext(args.model) if args.model else saved("llama")


def stock_trainers(model: str, args: argparse.Namespace) -> dict[str, Any]:
    return {title: run for rows in args.rows for title, run in in_trl("GRPOTrainer", model, rows).items()}


def updates(args: argparse.Namespace) -> Cases:
    """Trains on one rollout of 5 groups of 8, in two updates. Finding the old log-probs is part of the time."""
    with llama_folder(args) as model:
        contenders = in_trl("PackedGRPOTrainer", model, WHOLE_UPDATE)
        for rows in args.packed_rows:
            contenders |= in_trl("PackedGRPOTrainer", model, rows)
        contenders |= in_trl("PackedGRPOTrainer", model, WHOLE_UPDATE, log_entropy="trained")
        contenders |= in_trl("TEPOTrainer", model, WHOLE_UPDATE)
        contenders["tepo train"] = functools.partial(trainers.tepo_train, model=model, tokens=4096)
        with contextlib.closing(trainers.Race(contenders | stock_trainers(model, args))) as race:
            for title, prefix in (("40% of the groups unanimous", 0), ("the same behind a prefix", args.prefix)):
                yield title, race.run(workloads.groups(5, args.prompt, args.median, 2, prefix), args.repeats)


def paper(args: argparse.Namespace) -> Cases:
    """The paper's prompts have 140 tokens, its responses have 707 on average, and it drops unanimous groups."""
    rows = workloads.groups(5, 4, 8) if args.quick else workloads.groups(5, 140, 590)
    with llama_folder(args) as model:
        contenders = in_trl("PackedGRPOTrainer", model, 1)
        with contextlib.closing(trainers.Race(contenders | in_trl("GRPOTrainer", model, 1))) as race:
            yield "the paper's workload", race.run(rows, args.repeats)


def losses(args: argparse.Namespace) -> Cases:
    with llama_folder(args) as model:
        contenders = {}
        for loss_type in ("dapo", "grpo", "dr_grpo", "bnpo", "cispo", "sapo", "luspo", "vespo"):
            contenders |= in_trl("PackedGRPOTrainer", model, WHOLE_UPDATE, loss_type=loss_type)
        with contextlib.closing(trainers.Race(contenders)) as race:
            yield "every loss_type", race.run(workloads.groups(5, args.prompt, args.median, 2), args.repeats)


def agents(args: argparse.Namespace) -> Cases:
    """Runs the example's update, whose loss has a KL term, beside the same loss on one unpadded row at a time."""
    own_loop = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_loop.py"))
    model = load(args)
    reference = copy.deepcopy(model).requires_grad_(False)
    rows = workloads.agent_turns(scale=0.02 if args.quick else 0.25)
    batch = rows.padded(args.device)

    def packed() -> None:
        model.zero_grad()
        own_loop["update"](model, reference, own_loop["Rollout"](*batch), max_tokens=2048)

    def logprobs(network: Any, ids: torch.Tensor, count: int) -> torch.Tensor:
        logits = network(ids[:, :-1], logits_to_keep=count, use_cache=False).logits
        return logits.log_softmax(-1).gather(2, ids[:, -count:, None])[..., 0]

    def one_at_a_time() -> None:
        model.zero_grad()
        for prompt, response, adv in zip(rows.prompts, rows.responses, batch.adv, strict=True):
            ids = torch.tensor([prompt + response], device=args.device)
            reference_logp = logprobs(reference, ids, len(response))
            logp = logprobs(model, ids, len(response))
            token_losses = own_loop["token_losses"](logp, logp.detach(), reference_logp, adv[None])
            (token_losses.sum() / batch.mask.sum()).backward()

    gradients = []
    for run in (packed, one_at_a_time):
        run()
        gradients.append(model.get_input_embeddings().weight.grad)
    check_agreement(*gradients)
    yield (
        "agent episodes",
        interleaved({"the example's loop": packed, "unpadded rows, one at a time": one_at_a_time}, args),
    )


def trees(args: argparse.Namespace) -> Cases:
    model, prompt, median = load(args), args.prompt, args.median
    long = workloads.groups(1, 64 * prompt, median // 2, size=16)
    for title, rows in {"a group": workloads.groups(1, prompt, median), "16 rows behind a long prompt": long}.items():
        yield (
            title,
            passes(model, {"the tree": (rows, True), "one bare row": (rows.bare_row(), False)}, args, agree=False),
        )
    yield "a row for each of 8 turns", against_padded(model, workloads.turns(2, 8, 4 * prompt, median // 4), args)
    yield "nothing to share or drop", against_padded(model, workloads.strangers(16, prompt, median), args)


def planning(args: argparse.Namespace) -> Cases:
    """All that is done without the model. The forward pass is that of one row, times the rows."""
    model, length = (
        transformers.AutoModelForCausalLM.from_pretrained(workloads.SMOLLM2, dtype=torch.float32),
        32 * args.median,
    )
    model.to(args.device)

    def plan(ids: torch.Tensor) -> None:
        (parts,) = trunk.plan_step(
            list(map(trunk.Row, ids.numpy())), trunk.Mode.FLAT, trunk.MaxTokens(4 * length)
        ).microbatches
        for part in parts:
            columns = torch.arange(length).expand(len(part), -1)
            rows = layout.Rows(ids[part], columns >= 0, columns)
            trained = columns >= length // 4
            tree = layout.packed(rows, trained, trunk.Mode.FLAT, rows.can_drop_padding(trained)).tree
            for one_round in segments.rounds(tree, segments.Reach(), max_keys=1 << 17):
                if args.device.type == "cpu":
                    buckets.Buckets(one_round, None, torch.empty(0), on_gpu=False)
                else:
                    varlen.Varlen(one_round, None, args.device)

    def cut_in_four(rows: list[trunk.Row]) -> None:
        trunk.plan_step(rows, trunk.Mode.FLAT, trunk.LikeRows(len(rows) // 4))

    ids = torch.randint(300, 6000, (5120, length))
    ids[:, : length // 4] = ids[::GROUP, : length // 4].repeat_interleave(GROUP, 0)
    found = interleaved({f"planning {n:,} rows": functools.partial(plan, ids[:n]) for n in (512, 5120)}, args)
    with torch.no_grad():
        one = harness.seconds(lambda: model.base_model(ids[:1].to(args.device)), args.device)
    yield f"rows of {length:,} tokens", found | {"SmolLM2 forward on 512, from one": [(512 * one, None)]}

    many = workloads.groups(64 if args.quick else 3200, args.prompt, args.median)
    rows = [
        trunk.Row(np.array(prompt + response)) for prompt, response in zip(many.prompts, many.responses, strict=True)
    ]
    runs = {f"cutting {n:,} rows": functools.partial(cut_in_four, rows[:n]) for n in (len(rows) // 10, len(rows))}
    yield "four micro-batches", interleaved(runs, args)


def hybrids(args: argparse.Namespace) -> Cases:
    prompt, median = args.prompt, args.median // 2
    works = {
        "groups": workloads.groups(1, 2 * prompt, median),
        "a shared prefix": workloads.groups(2, prompt // 2, median // 4, prefix=5 * prompt, size=4),
        "turns": workloads.turns(2, 4, 2 * prompt, median // 4),
        "nothing to share": workloads.strangers(8, prompt, median),
    }
    for kind in ("qwen3_5_text", "gpt_oss", "lfm2", "gemma2"):
        model = workloads.narrow(kind).to(args.device)
        for title, rows in works.items():
            given = {"pack=True": (rows, True), "pack=False": (rows, False), "one bare row": (rows.bare_row(), False)}
            yield f"{kind}: {title}", passes(model, given, args)


def experts(args: argparse.Namespace) -> Cases:
    with saved("qwen3_moe") as model:
        contenders = in_trl("PackedGRPOTrainer", model, None) | in_trl("GRPOTrainer", model, None)
        with contextlib.closing(trainers.Race(contenders)) as race:
            rows = workloads.groups(5, args.prompt, args.median, 2)
            yield "a Qwen3 mixture of experts, TRL's defaults", race.run(rows, args.repeats)


def top_p(args: argparse.Namespace) -> Cases:
    """On SmolLM2, with responses short enough for a CPU. Each token's support is the model's own, at 0.9."""
    model = transformers.AutoModelForCausalLM.from_pretrained(workloads.SMOLLM2, dtype=torch.float32).to(args.device)
    encode = transformers.AutoTokenizer.from_pretrained(workloads.SMOLLM2).encode
    prompts = [encode(f"Question: how would you add {17 + n} and {25 * n} in your head?\nAnswer:") for n in range(5)]
    rows = workloads.groups(5, 1, args.median // 5, 2)._replace(prompts=[p for p in prompts for _ in range(GROUP)])
    requests = [decoding.Request(p, 1, len(r)) for p, r in zip(rows.prompts, rows.responses, strict=True)]
    decoder, generator = decoding.choose(model, args.device), torch.Generator(args.device).manual_seed(0)
    samples = decoder(requests, lambda _: False, 1.0, generator, Truncation(top_p=0.9))
    rows = rows._replace(
        responses=[s.tokens for s in samples], supports=[[ids.tolist() for ids in s.support] for s in samples]
    )
    del model, decoder
    contenders = in_trl("PackedGRPOTrainer", workloads.SMOLLM2, WHOLE_UPDATE)
    contenders |= in_trl("PackedGRPOTrainer", workloads.SMOLLM2, WHOLE_UPDATE, log_entropy="trained")
    contenders |= in_trl("GRPOTrainer", workloads.SMOLLM2, 4)
    sizes = [len(ids) for row in rows.supports for ids in row]
    with contextlib.closing(trainers.Race(contenders)) as race:
        yield f"SmolLM2 at top_p=0.9, {sum(sizes) / len(sizes):.0f} candidates a token", race.run(rows, args.repeats)


def main() -> None:
    parts = {part.__name__: part for part in (updates, paper, losses, agents, trees, planning, hybrids, experts, top_p)}
    parser = harness.parser(__doc__, "bench_train")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--model", help="in place of the narrow Llama")
    parser.add_argument("--prompt", type=int, default=32, help="tokens")
    parser.add_argument("--median", type=int, default=128, help="tokens of a response")
    parser.add_argument("--prefix", type=int, default=384, help="tokens of the examples that all prompts share")
    parser.add_argument(
        "--rows", type=int, nargs="+", default=[1, 4], choices=[1, 2, 4, 5, 10, 20], help="TRL's micro-batches"
    )
    parser.add_argument("--packed-rows", type=int, nargs="*", default=[10, 4], choices=[1, 2, 4, 5, 10], help="ours")
    parser.set_defaults(repeats=3)
    args = parser.parse_args()
    if args.quick:
        args.prompt, args.median, args.prefix, args.repeats = 4, 8, 8, 1
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    settings = {name: getattr(args, name) for name in ("model", "prompt", "median", "prefix")}
    show_and_save((case for part in args.only for case in parts[part](args)), args, **settings)


if __name__ == "__main__":
    main()
