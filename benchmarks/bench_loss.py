"""Times `tepo_loss`, forward plus backward, beside the memory floor and every peer that runs here."""

from collections.abc import Iterator

import harness
import torch
from contenders.loss import Shape, race
from harness import Case, Setup
from harness.plot import save_bars


def cases(setup: Setup, also_in_fp32: bool) -> Iterator[Case]:
    length = 128 if setup.on_a_cpu else 1024
    if setup.quick:
        yield race(Shape(4, length // 2, 152_064), setup)
        return

    dense = Shape(8, length, 152_064)
    ragged = dense._replace(ragged=True)
    for shape in (dense, dense._replace(on_policy=True), ragged):
        yield race(shape, setup)
    fp32 = setup._replace(dtype=torch.float32)
    for shape in (dense, ragged) if also_in_fp32 else ():
        yield race(shape, fp32)
    for vocab in (128_256, 50_257):
        yield race(dense._replace(vocab=vocab), setup)

    # These two show how the time grows with the tokens.
    for batch in (4, 40):
        yield race(Shape(batch, min(length, 512), 152_064), setup, with_peers=False)

    tiny_batch = fp32 if also_in_fp32 else setup
    yield race(Shape(8, 64, 32), tiny_batch._replace(repeats=100 * setup.repeats))


def main() -> None:
    args, setup = harness.arguments(harness.parser(__doc__, repeats=5, cpu_dtype="bf16"))
    save_bars(harness.run(cases(setup, also_in_fp32=args.dtype is None), args.output, setup))


if __name__ == "__main__":
    main()
