"""Times distillation: `token_divergence`, `linear_divergence_loss`, and whole updates beside TRL's trainer."""

import argparse
import functools
import itertools
from collections.abc import Iterator

import harness
from contenders import divergence, trainers
from contenders.divergence import Shape
from harness import Case, Setup, models, workloads


def op(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    tokens = 512 if setup.on_a_cpu else 4096
    shapes = [Shape(16, 5000)] if setup.quick else [Shape(tokens, 152_064), Shape(tokens // 8, 50_257)]
    many_turns = setup if setup.quick else setup._replace(repeats=5 * setup.repeats)
    for shape, kind in itertools.product(shapes, divergence.BETAS):
        yield divergence.race_the_op(shape, kind, many_turns, tuple(args.peers))


def head(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    """By default the student has Qwen2.5-0.5B's width, and the teacher Qwen2.5-1.5B's."""
    shape = Shape(16, 5000, 32, 64) if setup.quick else Shape(args.tokens, 152_064, *args.widths)
    yield divergence.race_the_head(shape, args.kind, setup, tuple(args.peers))


def updates(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    """Trains on 40 rows in two updates, with checkpointing. Each row has a prompt of its own."""
    prompt, median = (4, 8) if setup.quick else (32, 128)
    ragged = functools.partial(workloads.groups, trainers.ROWS, prompt, median, size=1)
    mean_response = sum(map(len, ragged().responses)) // trainers.ROWS
    rollouts = {"nothing to share": ragged(), "a prefix twice as long as a response": ragged(prefix=2 * mean_response)}

    with models.saved(models.narrow("llama", setup)) as student, models.saved(models.narrow_teacher(setup)) as teacher:
        trainer = functools.partial(trainers.trl_distillation, student=student, teacher=teacher)
        contenders = {}
        for rows in args.packed_rows:
            contenders[f"PackedDistillationTrainer, {rows} rows"] = functools.partial(trainer, packed=True, rows=rows)
        for rows in args.rows:
            contenders[f"DistillationTrainer, {rows} rows"] = functools.partial(trainer, packed=False, rows=rows)
        contenders["ours with pack=False, 2 rows"] = functools.partial(trainer, packed=True, rows=2, pack=False)
        with trainers.started(contenders, setup) as race:
            for title, rollout in rollouts.items():
                yield race(f"An update with {title}, {setup.dtype_name}", rollout)


def main() -> None:
    sections = {section.__name__: section for section in (op, head, updates)}
    parser = harness.parser(__doc__, cpu_dtype="bf16")
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    parser.add_argument("--peers", nargs="+", default=[""], metavar="NAME", help="the peers whose names start so")
    parser.add_argument("--kind", choices=divergence.BETAS, default="reverse_kl", help="for the head")
    parser.add_argument("--tokens", type=int, default=2048, help="for the head")
    parser.add_argument("--widths", type=int, nargs=2, default=[896, 1536], help="of the two heads")
    sizes = [1, 2, 4, 5, 10, 20]
    parser.add_argument("--rows", type=int, nargs="+", default=[1, 2], choices=sizes, help="TRL's micro-batches")
    parser.add_argument("--packed-rows", type=int, nargs="+", default=[1, 4], choices=sizes, help="ours")
    args, setup = harness.arguments(parser)
    if setup.quick:
        setup = setup._replace(repeats=1)

    harness.silence_transformers()
    cases = itertools.chain.from_iterable(sections[name](args, setup) for name in args.only)
    harness.run(cases, args.output, setup)


if __name__ == "__main__":
    main()
