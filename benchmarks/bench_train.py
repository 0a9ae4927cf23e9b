"""Times whole updates: beside TRL's GRPOTrainer, beside padded rows, and beside one bare row of as many tokens."""

import argparse
import contextlib
import copy
import functools
import itertools
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import harness
import numpy as np
import torch
import transformers
from contenders import trainers, updates
from harness import Case, Contender, Outcome, Result, Setup, models, workloads
from harness.models import SMOLLM2
from harness.workloads import GROUP, VOCAB, Rollout
from torch.utils.flop_counter import FlopCounterMode

from tepo_kernels import trunk
from tepo_kernels.trunk.passes.flat import buckets, prefixes, segments, varlen
from tepo_kernels.trunk.plan import layout

WHOLE_UPDATE = trainers.ROWS // trainers.UPDATES  # rows in one micro-batch
WORKLOADS = {
    "groups": "40% of the groups unanimous",
    "prefix": "the same behind a prefix",
    "prompts": "long prompts and short responses",
    "paper": "the paper's workload",
}
OTHER_LOSSES = ("grpo", "dr_grpo", "bnpo", "cispo", "sapo", "luspo", "vespo")


def one_pass(name: str, model: Any, rollout: Rollout, pack: bool, compared: bool = True) -> Contender:
    """Runs forward plus backward on the rollout as one micro-batch, and counts the tokens that ran."""
    batch = rollout.padded(model.device)
    figures = {}

    def run() -> Outcome | None:
        prepared = trunk.prepare(model, batch.ids.device, pack=pack)
        scorer = trunk.Scorer(prepared, trunk.Batch(batch.ids, batch.mask, batch.attended))
        loss = trunk.tepo_loss(scorer, trunk.HeadOptions(), trunk.TepoInputs(None, batch.adv))
        gradients = torch.autograd.grad(loss, list(model.parameters()), allow_unused=True)
        figures["Tokens"] = scorer.tokens_run
        return Outcome(gradients[0]) if compared else None

    return Contender(name, run, figures=figures)


def packed_and_padded(model: Any, rollout: Rollout) -> list[Contender]:
    return [one_pass(f"pack={pack}", model, rollout, pack) for pack in (True, False)]


def bare_row(model: Any, rollout: Rollout) -> Contender:
    return one_pass("one bare row", model, rollout.bare_row(), pack=False, compared=False)


def model_for(args: argparse.Namespace, setup: Setup) -> Any:
    if args.model in models.REAL:
        return models.real(args.model, setup)
    return models.pretrained(args.model, setup) if args.model else models.narrow("llama", setup)


def model_folder(args: argparse.Namespace, setup: Setup) -> contextlib.AbstractContextManager[str]:
    if args.model and args.model not in models.REAL:
        return contextlib.nullcontext(args.model)
    return models.saved(model_for(args, setup))


def in_trl(
    name: str, model: str, rows: int | None, checkpointing: bool = True, **options: Any
) -> dict[str, trainers.Trainer]:
    """Returns one contender of a race, under a title that gives its rows and its options."""
    settings = [f"{rows} rows"] if rows else []
    settings += [f"{key}={value!r}" for key, value in options.items()]
    options["gradient_checkpointing"] = checkpointing
    return {", ".join([name, *settings]): functools.partial(trainers.trl, name=name, model=model, rows=rows, **options)}


def usual_groups(args: argparse.Namespace, prefix: int = 0) -> Rollout:
    return workloads.groups(5, args.prompt, args.median, unanimous=2, prefix=prefix)


def in_trainers(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    """Trains on one rollout of 5 groups of 8, in two updates. Finding the old log-probs is part of the time.

    The paper's prompts have 140 tokens, its responses have 707 on average, and it drops unanimous groups.
    """
    rollouts = {
        "groups": usual_groups(args),
        "prefix": usual_groups(args, args.prefix),
        "prompts": workloads.groups(5, args.prefix + args.prompt, args.median // 4),
        "paper": workloads.groups(5, 4, 8) if setup.quick else workloads.groups(5, 140, 590),
    }
    with model_folder(args, setup) as model:
        contenders = {}
        for rows in args.packed_rows:
            contenders |= in_trl("PackedGRPOTrainer", model, rows)
        for rows in args.rows:
            contenders |= in_trl("GRPOTrainer", model, rows)

        with trainers.started(contenders, setup) as race:
            for name in args.workloads:
                yield race(WORKLOADS[name], rollouts[name])


def other_trainers(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    with model_folder(args, setup) as model:
        contenders = in_trl("PackedGRPOTrainer", model, WHOLE_UPDATE)
        contenders |= in_trl("PackedGRPOTrainer", model, WHOLE_UPDATE, log_entropy="trained")
        contenders |= in_trl("TEPOTrainer", model, WHOLE_UPDATE)
        contenders["tepo train"] = functools.partial(trainers.tepo_train, model=model, tokens=4096)
        with trainers.started(contenders, setup) as race:
            yield race("our other trainers, behind a prefix", usual_groups(args, args.prefix))


def parts(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    """The model has 4 layers in Qwen2.5-7B's proportions. The products leave out attention's own."""
    model = model_for(args, setup) if args.model else models.like_qwen(56 if setup.quick else 448, 4, setup, VOCAB)
    for prompt, response in ((32 * args.prompt, args.median // 2), (16 * args.prompt, 2 * args.median)):
        rollout = workloads.groups(1, prompt, response, size=16, sigma=0)
        contenders = updates.beside_single_rows(model, rollout)
        case = harness.race(f"16 rows of {prompt:,} + {response:,} tokens", contenders, setup)
        for contender in contenders:
            contender.reset()
            with FlopCounterMode(display=False) as counter:
                contender.run()
            counts = counter.get_flop_counts()["Global"]
            products = sum(counts.get(operator, 0) for operator in (torch.ops.aten.mm, torch.ops.aten.addmm))
            case[contender.name].figures["GFLOP in products"] = products / 1e9
        yield case


def losses(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    with model_folder(args, setup) as model:
        contenders = {}
        for loss_type in ("dapo", *OTHER_LOSSES):
            contenders |= in_trl("PackedGRPOTrainer", model, WHOLE_UPDATE, checkpointing=False, loss_type=loss_type)
        with trainers.started(contenders, setup) as race:
            yield race("every loss_type", usual_groups(args))


def agents(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    """Runs the example's update, whose loss has a KL term, beside the same loss on one unpadded row at a time."""
    own_loop = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_loop.py"))
    model = model_for(args, setup).train()
    model.gradient_checkpointing_enable({"use_reentrant": False})
    reference = copy.deepcopy(model).requires_grad_(False).eval()
    rollout = workloads.agent_turns(scale=0.02 if setup.quick else 0.25)
    batch = rollout.padded(setup.device)

    def packed() -> Outcome:
        own_loop["update"](model, reference, own_loop["Rollout"](*batch), max_tokens=batch.ids.shape[1])
        return Outcome(model.get_input_embeddings().weight.grad)

    def logprobs(network: Any, ids: torch.Tensor, count: int) -> torch.Tensor:
        logits = network(ids[:, :-1], logits_to_keep=count, use_cache=False).logits
        return logits.float().log_softmax(-1).gather(2, ids[:, -count:, None])[..., 0]

    def one_at_a_time() -> Outcome:
        for row, response, adv in zip(rollout.rows, rollout.responses, batch.adv, strict=True):
            ids = torch.tensor([row], device=setup.device)
            with torch.no_grad():
                reference_logp = logprobs(reference, ids, len(response))
            logp = logprobs(model, ids, len(response))
            token_losses = own_loop["token_losses"](logp, logp.detach(), reference_logp, adv[None])
            (token_losses.sum() / batch.mask.sum()).backward()
        return Outcome(model.get_input_embeddings().weight.grad)

    contenders = [
        Contender("the example's loop", packed, model.zero_grad),
        Contender("unpadded rows, one at a time", one_at_a_time, model.zero_grad),
    ]
    yield harness.race("agent episodes", [updates.counted(each, model, reference) for each in contenders], setup)


def trees(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    model = model_for(args, setup)
    beside_a_bare_row = {
        "a group": workloads.groups(1, args.prompt, args.median),
        "16 rows behind a long prompt": workloads.groups(1, 64 * args.prompt, args.median // 2, size=16),
    }
    for title, rollout in beside_a_bare_row.items():
        yield harness.race(title, [one_pass("the tree", model, rollout, pack=True), bare_row(model, rollout)], setup)

    beside_padded_rows = {
        "a row for each of 8 turns": workloads.turns(2, 8, 4 * args.prompt, args.median // 4),
        "nothing to share or drop": workloads.strangers(16, args.prompt, args.median),
    }
    for title, rollout in beside_padded_rows.items():
        yield harness.race(title, packed_and_padded(model, rollout), setup)


def plan_a_step(ids: torch.Tensor, device: torch.device) -> None:
    """Does all that needs no model: it cuts the rows into micro-batches, lays those out, and plans their attention."""
    length = ids.shape[1]
    plan = trunk.plan_step(list(map(trunk.RowToPlan, ids.numpy())), trunk.Mode.FLAT, trunk.MaxTokens(4 * length))
    keys_per_round = 1 << 17
    for part in plan.microbatches[0]:
        columns = torch.arange(length).expand(len(part), -1)
        rows = layout.Rows(ids[part], columns >= 0, columns)
        trained = columns >= length // 4
        tree = layout.packed(rows, trained, trunk.Mode.FLAT, rows.positions_count_tokens()).tree
        if device.type != "cpu":
            varlen.Varlen(tree, segments.Reach(), prefixes.TokenBytes(4096, 4096), keys_per_round, device)
            continue
        for one_round in segments.rounds(tree, segments.segments_of(tree, segments.Reach()), keys_per_round):
            buckets.Buckets(one_round, None, torch.empty(0), on_gpu=False)


def planning(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    """The forward pass that planning is compared with is that of one row, times the rows."""
    length = 32 * args.median
    ids = torch.randint(300, 6000, (5120, length))
    ids[:, : length // 4] = ids[::GROUP, : length // 4].repeat_interleave(GROUP, 0)
    contenders = [
        Contender(f"planning {count:,} rows", functools.partial(plan_a_step, ids[:count], setup.device))
        for count in (512, 5120)
    ]
    case = harness.race(f"rows of {length:,} tokens", contenders, setup)

    model = models.pretrained(SMOLLM2, setup)
    with torch.no_grad():
        one_row = harness.measure(lambda: model.base_model(ids[:1].to(setup.device)), setup.device)
    case.results.append(Result("SmolLM2 forward on 512, from one", [512 * one_row.seconds]))
    yield case

    def cut_in_four(rows: list[trunk.RowToPlan]) -> None:
        trunk.plan_step(rows, trunk.Mode.FLAT, trunk.LikeRows(len(rows) // 4))

    rollout = workloads.groups(64 if setup.quick else 3200, args.prompt, args.median)
    rows = [trunk.RowToPlan(np.array(row)) for row in rollout.rows]
    contenders = [
        Contender(f"cutting {count:,} rows", functools.partial(cut_in_four, rows[:count]))
        for count in (len(rows) // 10, len(rows))
    ]
    yield harness.race("four micro-batches", contenders, setup)


def hybrids(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    prompt = args.prompt
    median = args.median // 2
    rollouts = {
        "groups": workloads.groups(1, 2 * prompt, median),
        "a shared prefix": workloads.groups(2, prompt // 2, median // 4, prefix=5 * prompt, size=4),
        "turns": workloads.turns(2, 4, 2 * prompt, median // 4),
        "nothing to share": workloads.strangers(8, prompt, median),
    }
    for kind in ("qwen3_5_text", "gpt_oss", "lfm2", "gemma2"):
        model = models.narrow(kind, setup)
        for title, rollout in rollouts.items():
            contenders = [*packed_and_padded(model, rollout), bare_row(model, rollout)]
            yield harness.race(f"{kind}: {title}", contenders, setup)


def experts(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    with models.saved(models.narrow("qwen3_moe", setup)) as model:
        contenders = in_trl("PackedGRPOTrainer", model, None) | in_trl("GRPOTrainer", model, None)
        with trainers.started(contenders, setup) as race:
            yield race("a Qwen3 mixture of experts, TRL's defaults", usual_groups(args))


def sampled_by_smollm2(median: int, setup: Setup) -> Rollout:
    """Returns the usual groups, with the model's own responses and their supports at a top_p of 0.9."""
    from tepo_trainer.samplers import Truncation, decoding  # The other sections do not need the trainer's packages.

    model = models.pretrained(SMOLLM2, setup)
    tokenizer = transformers.AutoTokenizer.from_pretrained(SMOLLM2)
    questions = [f"Question: how would you add {17 + n} and {25 * n} in your head?\nAnswer:" for n in range(5)]
    prompts = [tokenizer.encode(questions[row // GROUP]) for row in range(trainers.ROWS)]
    made_up = workloads.groups(5, 1, median, unanimous=2)

    lengths = map(len, made_up.responses)
    requests = [decoding.Request(prompt, 1, length) for prompt, length in zip(prompts, lengths, strict=True)]
    decoder = decoding.choose(model, setup.device)
    generator = torch.Generator(setup.device).manual_seed(0)
    samples = decoder(requests, lambda _: False, 1.0, generator, Truncation(top_p=0.9))

    supports = []
    for sample in samples:
        supports.append([ids.tolist() for ids in sample.support])
    return Rollout(prompts, [sample.tokens for sample in samples], made_up.rewards, supports)


def top_p(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    """The responses are short enough for a CPU."""
    rollout = sampled_by_smollm2(args.median // 5, setup)
    sizes = list(map(len, itertools.chain(*rollout.supports)))
    contenders = in_trl("PackedGRPOTrainer", SMOLLM2, WHOLE_UPDATE, checkpointing=False)
    contenders |= in_trl("PackedGRPOTrainer", SMOLLM2, WHOLE_UPDATE, checkpointing=False, log_entropy="trained")
    contenders |= in_trl("GRPOTrainer", SMOLLM2, 4, checkpointing=False)
    with trainers.started(contenders, setup) as race:
        yield race(f"SmolLM2 at top_p=0.9, {sum(sizes) / len(sizes):.0f} candidates a token", rollout)


def main() -> None:
    others = (other_trainers, parts, losses, agents, trees, planning, hybrids, experts, top_p)
    sections = {"updates": in_trainers} | {section.__name__: section for section in others}
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), help="for the updates")
    parser.add_argument("--model", help=f"a name or a folder, or one of {list(models.REAL)} with random weights")
    parser.add_argument("--prompt", type=int, default=32, help="tokens")
    parser.add_argument("--median", type=int, default=128, help="tokens of a response")
    parser.add_argument("--prefix", type=int, default=384, help="tokens of the examples that all prompts share")
    sizes = [1, 2, 4, 5, 10, 20]
    parser.add_argument("--rows", type=int, nargs="+", default=[1, 4], choices=sizes, help="TRL's micro-batches")
    parser.add_argument("--packed-rows", type=int, nargs="+", default=[1, 20], choices=sizes, help="ours")
    args, setup = harness.arguments(parser)
    if setup.quick:
        vars(args).update(prompt=4, median=8, prefix=8)
        setup = setup._replace(repeats=1)

    harness.silence_transformers()
    cases = itertools.chain.from_iterable(sections[name](args, setup) for name in args.only)
    harness.run(cases, args.output, setup, model=args.model, prompt=args.prompt, median=args.median, prefix=args.prefix)


if __name__ == "__main__":
    main()
