"""These sections sweep the settings of the head and of the row kernels. Each case's first contender is the default."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any
from unittest import mock

import harness
from contenders.head import Head, Shape
from contenders.loss import OURS, Logits
from contenders.loss import Shape as LogitsShape
from contenders.support import HeadWithSupports
from harness import Case, Contender, Setup

from tepo_kernels import linear_tepo_loss, tepo_loss
from tepo_kernels._head import options
from tepo_kernels._op.support import forms


def _with(contender: Contender, name: str, module: Any, **settings: Any) -> Contender:
    """Returns the contender as it runs while the module has these constants."""
    return dataclasses.replace(contender, name=name, run=mock.patch.multiple(module, **settings)(contender.run))


def _windows(shape: Shape, setup: Setup) -> Iterator[Case]:
    batch = Head(shape, setup)
    kinds = {
        "off-policy": batch.contender("tepo: the default", linear_tepo_loss),
        "on-policy": batch.on_other_inputs("tepo: the default", old_logp=None),
    }
    for kind, default in kinds.items():
        contenders = [default]
        for rows in (2, 4) if setup.quick else (1024, 2048, 8192):
            settings = {"EFFICIENT_ROWS_ON_A_GPU": rows, "EFFICIENT_ROWS_ON_A_CPU": rows, "_EFFICIENT_BYTES": 0}
            contenders.append(_with(default, f"efficient from {rows:,} rows", options, **settings))
        yield harness.race(f"The window, {kind}, on {shape}", contenders, setup)


def _supports(shape: Shape, setup: Setup) -> Iterator[Case]:
    batch = HeadWithSupports(shape, setup)
    for divisor in (64,) if setup.quick else (2048, 512, 256, 128, 64):
        default = batch.contender("tepo: the default", batch.neighbouring_ids(shape.vocab // divisor), compared=True)
        contenders = [default]
        for name, share in {"gathered": 1, "dense": 0}.items():
            contenders.append(_with(default, name, forms, _GPU_SHARE=share, _CPU_SHARE=share, _ALWAYS_FEW=0))
        yield harness.race(f"A support of 1/{divisor} of the vocabulary, on {shape}", contenders, setup)


def head(setup: Setup) -> Iterator[Case]:
    yield from _windows(Shape(8, 5, 8, 300) if setup.quick else Shape(16, 1100, 3584, 152_064), setup)
    yield from _supports(Shape(2, 4, 8, 300) if setup.quick else Shape(4, 512, 3584, 152_064), setup)


def kernels(setup: Setup) -> Iterator[Case]:
    from tepo_kernels.backends.triton import settings  # The other sweeps do not need Triton.

    shape = LogitsShape(2, 1, 300, on_policy=True) if setup.quick else LogitsShape(8, 1024, 152_064, on_policy=True)
    many_turns = setup if setup.quick else setup._replace(repeats=3 * setup.repeats)
    logits = Logits(shape, setup)

    sweeps = {"one pass": ("ONE_PASS_LANES", (256, 512, 1024)), "two passes": ("LANES", (128, 256, 512))}
    for kind, (constant, lane_counts) in sweeps.items():
        default = logits.contender(f"{OURS}, the default", tepo_loss, backend="triton", one_pass=kind == "one pass")
        contenders = [default]
        for lanes, unroll in itertools.product(lane_counts, (2, 4)):
            changes = {constant: lanes, "UNROLL": unroll}
            contenders.append(_with(default, f"{lanes:,} lanes, unrolled {unroll} times", settings, **changes))
        yield harness.race(f"Lanes and unrolling for {kind}, on {shape.title(setup)}", contenders, many_turns)
