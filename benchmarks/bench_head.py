"""Times `linear_tepo_loss`, forward plus backward, beside three bare products and every peer that runs here."""

from collections.abc import Iterator

import harness
from contenders import head, support
from contenders.head import Head, Shape
from harness import Case, Setup
from harness.plot import save_bars

from tepo_kernels import linear_tepo_loss


def under_a_budget(shape: Shape, setup: Setup) -> Case:
    """Shows that the memory does not grow with the batch. The budget holds two sequences."""
    rows = 2 * shape.length
    budget = rows * shape.vocab * setup.dtype.itemsize
    ours = Head(shape, setup).contender(head.OURS, linear_tepo_loss, max_logits_bytes=budget)
    return harness.race(f"{shape}, budget of {rows} rows", [ours], setup)


def cases(setup: Setup, only: tuple[str, ...]) -> Iterator[Case]:
    length = 128 if setup.on_a_cpu else 1024
    if setup.quick:
        yield head.race(Shape(4, length // 2, 256, 50_257), setup, only=only)
        return
    yield head.race(Shape(8, length, 896, 151_936), setup, only=only)
    yield head.race(Shape(2, length, 3584, 152_064), setup, only=only)
    for batch in (2, 20):
        yield under_a_budget(Shape(batch, length, 896, 151_936), setup)


def main() -> None:
    parser = harness.parser(__doc__, cpu_dtype="bf16")
    parser.add_argument("--case", nargs=4, type=int, metavar=("B", "T", "H", "V"), help="this one shape alone")
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="the peers whose names start so")
    parser.add_argument("--support", action="store_true", help="time the head on a top-p sampler's support")
    args, setup = harness.arguments(parser)

    if args.support:
        usual = Shape(4, 16, 64, 5000) if setup.quick else Shape(4, 128 if setup.on_a_cpu else 2048, 896, 151_936)
        shape = Shape(*args.case) if args.case else usual
        results = harness.run(support.races(shape, setup), args.output, setup, support=str(shape))
    elif args.case:
        results = harness.run([head.race(Shape(*args.case), setup, only=tuple(args.only))], args.output, setup)
    else:
        results = harness.run(cases(setup, tuple(args.only)), args.output, setup)
    save_bars(results)


if __name__ == "__main__":
    main()
