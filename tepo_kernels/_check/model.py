"""How a model will run on this device and why, and one update's gradient, time and memory beside the padded ones."""

import argparse
import random
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor

from .. import trunk
from .._compat import transformers_internals
from .memory import watch_memory

GROUP, SIGMA = 8, 0.6


class Batch(NamedTuple):
    ids: Tensor
    attended: Tensor
    mask: Tensor
    adv: Tensor


class Measurement(NamedTuple):
    seconds: float
    peak_bytes: int | None


def _load(args: argparse.Namespace) -> Any:
    transformers.logging.disable_progress_bar()
    options = {"dtype": getattr(torch, args.dtype), "trust_remote_code": args.trust_remote_code}
    try:
        model = transformers.AutoModelForCausalLM.from_pretrained(
            args.model, attn_implementation=args.attention, **options
        )
    except (OSError, ValueError, ImportError) as error:
        raise SystemExit(f"The model {args.model} does not load: {error}") from None
    if args.checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
        for module in model.modules():  # which only training mode heeds; dropout stays off
            module.training = bool(getattr(module, "gradient_checkpointing", False))
    return model.requires_grad_().to(args.device)


def _batch(args: argparse.Namespace, config: Any) -> Batch:
    """Every row has an advantage, so the gain is that of sharing and of padding alone."""
    generator, words, rows = random.Random(0), range(config.vocab_size // 8, config.vocab_size // 2), []
    for _ in range(args.groups):
        prompt = generator.choices(words, k=args.prompt)
        lengths = (max(round(args.response * generator.lognormvariate(0, SIGMA)), 1) for _ in range(GROUP))
        rows += [torch.tensor(prompt + generator.choices(words, k=length)) for length in lengths]
    ids = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=-1).to(args.device)
    if ids.shape[1] > (context := getattr(config, "max_position_embeddings", None) or ids.shape[1]):
        raise SystemExit(
            f"A row has {ids.shape[1]} tokens, and the model takes {context}; lower --prompt or --response."
        )
    mask = (ids >= 0) & (torch.arange(ids.shape[1], device=ids.device) >= args.prompt)
    return Batch(ids.clamp(min=0), (ids >= 0).long(), mask, torch.arange(len(ids), device=ids.device) % 2 - 0.5)


def _error(model: Any, expected: list[Tensor | None]) -> float:
    """Of the gradient that the model holds, relative to the expected one."""
    pairs = [(p.grad, other) for p, other in zip(model.parameters(), expected, strict=True) if other is not None]
    gaps = ((0 if grad is None else grad.float().cpu()) - other.float() for grad, other in pairs)
    norm = torch.nn.utils.get_total_norm
    return float(norm([gap.norm() for gap in gaps]) / norm([other.float().norm() for _, other in pairs]))


def _measure(update: Callable[[], Any], device: torch.device) -> Measurement:
    wait = torch.accelerator.synchronize if device.type != "cpu" else lambda _: None
    wait(device)
    peak, began = watch_memory(device), time.perf_counter()
    update()
    wait(device)
    return Measurement(time.perf_counter() - began, peak())


def report(args: argparse.Namespace) -> bool:
    """Prints it, and says whether the gradients agree."""
    model = _load(args)
    ids, attended, mask, adv = _batch(args, model.config.get_text_config())
    attention = transformers_internals.attention_implementation(model.config)
    print(f"{args.model}: {type(model).__name__}, {model.num_parameters() / 1e6:,.0f}M parameters")
    print(f"{args.dtype}, {attention} attention, {'with' if args.checkpointing else 'no'} checkpointing")
    print(f"{args.groups} x {GROUP} rows: prompts of {args.prompt} tokens, responses of about {args.response}\n")

    def update(pack: bool) -> int:
        scorer = trunk.Scorer(trunk.prepare(model, args.device, pack=pack), trunk.Batch(ids, mask, attended))
        # N is 1, so that fp16 needs no loss scale.
        trunk.tepo_loss(scorer, trunk.HeadOptions(), trunk.TepoInputs(None, adv, num_tokens=1)).backward()
        return scorer.tokens_run

    tokens, errors, found = {}, {}, {True: list[Measurement](), False: list[Measurement]()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The (head|trunk) cannot")  # the report says so
        tokens[False] = update(False)
        expected = [None if p.grad is None else p.grad.cpu() for p in model.parameters()]
        model.zero_grad()
        with trunk.RoundingNoise(trunk.prepare(model, args.device, pack=False).lm).added():
            update(False)
        errors["noise"] = _error(model, expected)
        model.zero_grad()
        tokens[True] = update(True)
        errors["shared"] = _error(model, expected)
        for part, how in trunk.prepare(model, args.device).describe().items():
            print(f"{part + ':':11}{how}")
        agrees = errors["shared"] <= 3 * errors["noise"] + 1e-4
        verdict = f"{'ok' if agrees else 'MISMATCH'}, {errors['shared']:.1e} from the padded one"
        print(f"{'gradient:':11}{verdict}, which other rounding moves by {errors['noise']:.1e}\n", flush=True)
        for pack in (True, False) * args.repeats:
            model.zero_grad()
            found[pack].append(_measure(lambda: update(pack), args.device))  # noqa: B023 (called at once)

    print(f"| An update | Tokens run | Seconds, median of {args.repeats} (range) | Peak MiB |\n|---|---|---|---|")
    medians = {pack: statistics.median(m.seconds for m in found[pack]) for pack in found}
    for pack, measurements in found.items():
        seconds, peak = [m.seconds for m in measurements], max(m.peak_bytes or 0 for m in measurements)
        timing = f"{medians[pack]:.3g} ({min(seconds):.3g} to {max(seconds):.3g})"
        print(f"| pack={pack} | {tokens[pack]:,} | {timing} | {f'{peak / 2**20:,.0f}' if peak else '-'} |")
    share, gain = tokens[True] / tokens[False], medians[False] / medians[True]
    print(f"\n{share:.0%} of the padded tokens ran, at {gain:.2f} times the speed.")
    return agrees
