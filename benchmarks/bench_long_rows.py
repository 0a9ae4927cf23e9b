"""Measures the memory of long rows, and finds the longest that fits, beside plain checkpointing and beside TRL."""

import argparse
import ctypes
import functools
import itertools
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import harness
import torch
import transformers
from contenders import trainers
from harness import Case, Contender, Measurement, Outcome, Result, Setup
from harness.models import like_qwen

from tepo_kernels._check.memory import watch_memory
from tepo_kernels.integrations.transformers import causal_lm_logprobs
from tepo_trainer.models import byte_tokenizer

PROMPT_TOKENS = 8
M_MMAP_THRESHOLD = -3  # the number of an option of glibc's mallopt


class Size(NamedTuple):
    width: int
    layers: int
    budget: int  # in MiB


def give_freed_tensors_back() -> None:
    """Makes the resident size follow the tensors that are alive, for every contender and for the rest of the process.

    malloc returns large blocks to the system at once, and a real model's activations are large. It keeps those of a
    narrow model, and over many layers the holes between them would be most of what is measured. The page faults that
    this adds make the seconds meaningless.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).mallopt(M_MMAP_THRESHOLD, 32 << 10)


def piece_for(config: Any) -> int:
    """Returns the `max_layer_tokens` that is to this width what 4,096 is to Qwen2.5-7B's."""
    return int(4096 * config.hidden_size // 3584)


def trunk_passes(model: Any, tokens: int) -> list[Contender]:
    """Returns ours and the stock model's. Only the last token is scored, so the head takes no part.

    The weights' gradients stay in place from run to run, so that they are not part of a peak.
    """
    ids = torch.randint(1, model.config.vocab_size, (1, tokens + 1), generator=torch.Generator().manual_seed(0))
    ids = ids.to(model.device)
    weight = model.model.layers[0].self_attn.k_proj.weight

    def ours() -> Outcome:
        causal_lm_logprobs(model, ids, ids[:, :1] > 0, max_layer_tokens=piece_for(model.config)).sum().backward()
        return Outcome(weight.grad)

    def stock() -> Outcome:
        logits = model(ids[:, :-1], logits_to_keep=1, use_cache=False).logits
        logits.float().log_softmax(-1)[0, 0, ids[0, -1]].backward()
        return Outcome(weight.grad)

    reset = functools.partial(model.zero_grad, set_to_none=False)
    return [Contender("in pieces", ours, reset), Contender("plain checkpointing", stock, reset)]


def checked_model(width: int, layers: int, setup: Setup) -> Any:
    """Returns a model whose two passes agree on a row of three pieces. Its weights already have their gradients."""
    model = like_qwen(width, layers, setup, vocab=1024)
    check = harness.race("a check", trunk_passes(model, 2 * piece_for(model.config) + 1), setup._replace(repeats=0))
    if check.problems:
        raise SystemExit(check.problems[0])
    return model


def layers(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    model = checked_model(448, 4, setup)
    for tokens in (600,) if setup.quick else (2048, 8192):
        yield harness.race(f"4 layers, 448 wide, {tokens:,} tokens", trunk_passes(model, tokens), setup)


def head(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    model = like_qwen(112, 2, setup, vocab=49152)
    ids = torch.randint(1, 49152, (1, 600 if setup.quick else 16384), device=setup.device)
    ours = Contender("default settings", lambda: causal_lm_logprobs(model, ids, ids[:, 1:] > 0).sum().backward())
    yield harness.race(f"log-probs of {ids.numel():,} tokens", [ours], setup)


def live_memory(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    give_freed_tensors_back()
    model = checked_model(448, 4, setup)
    for tokens in (600,) if setup.quick else (2048, 8192, 20480):
        results = []
        for contender in trunk_passes(model, tokens):
            results.append(Result(contender.name, peak_bytes=harness.measure(contender.run, setup.device).peak_bytes))
        yield Case(f"live memory of 4 layers, 448 wide, {tokens:,} tokens", results)


def _longest(peak_at: Callable[[int], int], budget: int, first_guess: int) -> int:
    """Returns the longest row that was measured to fit, which is within 3% of the shortest that was measured not to."""
    fits = 0
    too_long = None
    tokens = first_guess
    while too_long is None or too_long > 1.03 * fits:
        peak = peak_at(tokens)
        if peak <= budget:
            fits = tokens
        else:
            too_long = tokens
        if tokens <= PROMPT_TOKENS + 1 and not fits:
            raise SystemExit("No row fits this budget.")

        # Memory is nearly proportional to the length. Aiming a little past the budget soon brackets it.
        tokens = int(tokens * budget / peak * (1.012 if peak <= budget else 0.988))
        if too_long is not None and not fits < tokens < too_long:
            tokens = (fits + too_long) // 2
    return fits


def _longest_row_of(name: str, measure_at: Callable[[int], Measurement], size: Size) -> Result:
    """`measure_at` runs a row of some length."""
    give_freed_tensors_back()
    peak_at = functools.cache(lambda tokens: measure_at(tokens).peak_bytes)
    tokens = _longest(peak_at, size.budget << 20, first_guess=2048)
    return Result(name, peak_bytes=peak_at(tokens), figures={"Tokens": tokens})


def _title(work: str, size: Size) -> str:
    return f"{work} of {size.layers} layers, {size.width} wide: the longest row in {size.budget} MiB"


def longest_trunk(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    size = Size(args.width or 448, args.layers, args.budget)
    model = checked_model(size.width, size.layers, setup)

    def measure(contender: int, tokens: int) -> Measurement:
        return harness.measure(trunk_passes(model, tokens)[contender].run, setup.device)

    names = [contender.name for contender in trunk_passes(model, 1)]
    results = [_longest_row_of(name, functools.partial(measure, number), size) for number, name in enumerate(names)]
    yield Case(_title("a trunk", size), results)


def _one_update(name: str, model: str, setup: Setup, tokens: int) -> Measurement:
    """Trains on a group of two rows, of which one is long. Each is a micro-batch. A short step comes first."""
    from datasets import Dataset

    options = trainers.trl_options(setup)
    options |= {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 2, "num_generations": 2}
    options |= {"max_steps": 2, "max_completion_length": tokens, "gradient_checkpointing": True}
    if name == "PackedGRPOTrainer":
        options["max_layer_tokens"] = piece_for(transformers.AutoConfig.from_pretrained(model))

    lengths = iter([2, tokens - PROMPT_TOKENS])
    starts = []

    def responses(*_: Any) -> tuple[Any, ...]:
        starts.append((time.perf_counter(), watch_memory(setup.device)))
        return [torch.randint(1, 256, (next(lengths),)).tolist(), [5, 6]], None, None

    trainer_class, config_class = trainers.trl_classes(name)
    data = Dataset.from_dict({"prompt": ["-" * PROMPT_TOKENS] * 2})
    trainer = trainer_class(model, lambda **_: [1.0, 0.0], config_class(model, **options), data)
    trainer.remove_callback(transformers.PrinterCallback)
    trainer._generate_single_turn = responses
    trainer.train()

    began, peak = starts[-1]
    return Measurement(time.perf_counter() - began, peak())


def longest_update(args: argparse.Namespace, setup: Setup) -> Iterator[Case]:
    """The weights' gradients are part of an update's peak, so this model is narrower by default."""
    size = Size(args.width or 224, args.layers, args.budget)
    with tempfile.TemporaryDirectory() as folder:
        like_qwen(size.width, size.layers, setup).save_pretrained(folder)
        byte_tokenizer().save_pretrained(folder)
        results = []
        for name in ("PackedGRPOTrainer", "GRPOTrainer"):
            results.append(_longest_row_of(name, functools.partial(_one_update, name, folder, setup), size))
    yield Case(_title("an update", size), results)


def main() -> None:
    parts = {part.__name__: part for part in (layers, head, live_memory, longest_trunk, longest_update)}
    parser = harness.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--width", type=int, help="of the model whose longest row is found")
    parser.add_argument("--layers", type=int, default=28, help="of that model")
    parser.add_argument("--budget", type=int, default=400, help="MiB, beyond the weights and the optimiser's state")
    args, setup = harness.arguments(parser)
    if setup.quick:
        vars(args).update(width=56, layers=2, budget=16)
        setup = setup._replace(repeats=1)
    harness.silence_transformers()

    # The timed parts always come first, since the others change how memory is allocated.
    chosen = [part for name, part in parts.items() if name in args.only]
    harness.run(itertools.chain.from_iterable(part(args, setup) for part in chosen), args.output, setup)


if __name__ == "__main__":
    main()
