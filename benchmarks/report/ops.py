"""These sections time the device's ceilings, the loss from logits, the fused head and the divergences."""

import functools
from collections.abc import Iterator

import harness
import torch
from contenders import divergence, head, loss
from harness import Case, Contender, Result, Setup

from .section import note_target


def ceilings(setup: Setup) -> Iterator[Case]:
    draw = functools.partial(torch.randn, dtype=setup.dtype, device=setup.device)
    many_turns = setup._replace(repeats=5 * setup.repeats)

    source = draw(1 << (16 if setup.quick else 30))
    copy = Contender("a copy", functools.partial(torch.empty_like(source).copy_, source))
    case = harness.race(f"Reading and writing {source.nbytes >> 10:,} KiB", [copy], many_turns)
    for result in case.timed:
        result.figures["GB/s"] = 2 * source.nbytes / result.median / 1e9
    yield case

    size = 128 if setup.quick else 8192
    product = Contender("a product", functools.partial(torch.mm, draw(size, size), draw(size, size)))
    case = harness.race(f"Multiplying two squares of {size:,}", [product], many_turns)
    for result in case.timed:
        result.figures["TFLOP/s"] = 2 * size**3 / result.median / 1e12
    yield case


def _timed(case: Case, *names: str) -> list[Result] | None:
    """Returns these results, or None if one of them was not timed."""
    return [case[name] for name in names] if set(names) <= {result.name for result in case.timed} else None


def _note_the_peers(case: Case, setup: Setup) -> None:
    peers = [result for result in case.timed if not result.name.startswith((loss.OURS, "floor", loss.COPY))]
    if peers and _timed(case, loss.OURS):
        fastest = min(peers, key=lambda result: result.median)
        speed_up = fastest.median / case[loss.OURS].median
        note_target(case, setup, "faster than every peer", f"{speed_up:.2f} times {fastest.name}", speed_up > 1)


def loss_from_logits(setup: Setup) -> Iterator[Case]:
    """torch.compile comes last, since it takes longer to compile than all else takes to run."""
    dense = loss.Shape(4, 2, 300) if setup.quick else loss.Shape(8, 1024, 152_064)
    many_turns = setup if setup.quick else setup._replace(repeats=5 * setup.repeats)

    case = loss.race(dense, many_turns, compiled=False)
    results = _timed(case, loss.OURS, loss.COPY)
    if results:
        share = results[0].figures["GB/s"] / results[1].figures["GB/s"]
        note_target(case, setup, "90% of a copy's bandwidth", f"{share:.0%}", share >= 0.9)
    _note_the_peers(case, setup)
    yield case

    case = loss.race(dense._replace(on_policy=True), many_turns, with_peers=False)
    results = _timed(case, loss.OURS, loss.ONE_PASS)
    if results:
        speed_up = results[0].median / results[1].median
        note_target(case, setup, "one pass is 1.3 times as fast as two", f"{speed_up:.2f} times", speed_up >= 1.3)
    yield case

    for shape in (dense._replace(ragged=True), dense._replace(vocab=257 if setup.quick else 50_257)):
        yield loss.race(shape, many_turns, compiled=False)

    logits = loss.Logits(dense, setup)
    contenders = logits.ours()[:1] + logits.compiled_peers()
    case = harness.race(f"{dense.title(setup)}, beside torch.compile", contenders, many_turns)
    harness.add_queued_times(case, contenders, many_turns)
    _note_the_peers(case, setup)
    yield case


def fused_head(setup: Setup) -> Iterator[Case]:
    published = head.Shape(4, 2, 16, 300) if setup.quick else head.Shape(4, 1024, 4096, 131_072)
    case = head.race(published, setup, compiled=False)
    results = _timed(case, head.OURS, head.FLOOR)
    if results:
        ratio = results[0].median / results[1].median
        note_target(case, setup, "at most 1.15 times three bare products", f"{ratio:.2f} times", ratio <= 1.15)
    yield case

    qwens = head.Shape(8, 3, 16, 304) if setup.quick else head.Shape(8, 1100, 3584, 152_064)
    yield head.race(qwens, setup, compiled=False)

    case = head.race(published, setup, only=("torch.compile", "Liger, compiled"))
    case.title += ", beside compiled peers"
    yield case


def _note_a_ratio(case: Case, setup: Setup, slower: str, faster: str, at_most: float = 0, at_least: float = 0) -> None:
    results = _timed(case, slower, faster)
    if results is None:
        return
    ratio = results[0].median / results[1].median
    bound = f"at most {at_most}" if at_most else f"at least {at_least}"
    is_met = ratio <= at_most if at_most else ratio >= at_least
    note_target(case, setup, f"{slower} takes {bound} times as long as {faster}", f"{ratio:.2f} times", is_met)


def divergences(setup: Setup) -> Iterator[Case]:
    """torch.compile comes last here too."""
    logits = divergence.Shape(2, 300) if setup.quick else divergence.Shape(4096, 152_064)
    heads = divergence.Shape(4, 300, 16, 32) if setup.quick else divergence.Shape(2048, 152_064, 1536, 3584)
    many_turns = setup if setup.quick else setup._replace(repeats=3 * setup.repeats)

    case = divergence.race_the_head(heads, "reverse_kl", setup, only=("TRL", "Liger"))
    _note_a_ratio(case, setup, divergence.HEAD, divergence.FLOOR, at_most=1.15)
    _note_a_ratio(case, setup, divergence.TRL, divergence.HEAD, at_least=2)
    yield case

    for kind in divergence.BETAS:
        case = divergence.race_the_op(logits, kind, many_turns, only=("Liger",))
        _note_a_ratio(case, setup, divergence.OP, divergence.LOGPROBS, at_most=3 if kind == "jsd" else 2)
        yield case

    case = divergence.race_the_op(logits, "reverse_kl", many_turns, only=(divergence.COMPILED,))
    case.title += ", beside torch.compile"
    _note_a_ratio(case, setup, divergence.COMPILED, divergence.OP, at_least=4)
    yield case
