"""This report says how a model will run on this device and why, and compares one update with that of padded rows."""

import argparse
import statistics
import time
import warnings
from typing import Any, NamedTuple

import torch
import transformers
from torch import Tensor

from .. import trunk
from .._compat import transformers_internals
from . import prediction, samples, savings
from .memory import watch_memory
from .rollouts import Fields, read_rollouts
from .samples import Sample
from .tokens import Encoder


class Measurement(NamedTuple):
    seconds: float
    peak_bytes: int | None
    tokens: int


def report(args: argparse.Namespace) -> bool:
    """Prints the report, and says whether the packed and the padded gradient agree."""
    transformers.logging.disable_progress_bar()
    groups = None if args.data is None else _report_on_the_data(args)

    model = _load_model(args)
    if groups is None:
        sample = samples.made_up(model, args.groups, args.prompt, args.response, args.image)
    else:
        sample = samples.from_groups(model.config.get_text_config(), groups, args.sample_tokens, args.device)

    attention = vars(model.config)[transformers_internals.ATTENTION_IMPLEMENTATION]
    print(f"{args.model}: {type(model).__name__}, {model.num_parameters() / 1e6:,.0f}M parameters")
    print(f"{args.dtype}, {attention} attention, {'with' if args.checkpointing else 'no'} checkpointing")
    print(f"{sample.description}\n")

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The (head|trunk) cannot")  # The report says so itself.
        agrees = _report_on_the_gradient(model, sample)
        if groups is not None:
            size = (
                trunk.MaxTokens(args.microbatch_tokens)
                if args.microbatch_tokens
                else trunk.LikeRows(args.microbatch_rows)
            )
            step = prediction.Step(args.step_groups, size)
            prediction.print_predictions(trunk.prepare(model, sample.ids.device), groups, step)
        _report_on_the_speed(model, sample, args.repeats)
    return agrees


def _load(auto_class: Any, args: argparse.Namespace, **options: Any) -> Any:
    try:
        return auto_class.from_pretrained(args.model, trust_remote_code=args.trust_remote_code, **options)
    except (OSError, ValueError, ImportError) as error:
        raise SystemExit(f"The model {args.model} does not load: {error}") from None


def _load_model(args: argparse.Namespace) -> Any:
    dtype = getattr(torch, args.dtype)
    auto_class = transformers.AutoModelForImageTextToText if args.image else transformers.AutoModelForCausalLM
    model = _load(auto_class, args, dtype=dtype, attn_implementation=args.attention)
    if args.checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
        for module in model.modules():  # A layer checkpoints only in training mode. Dropout must stay off.
            module.training = bool(getattr(module, "gradient_checkpointing", False))
    return model.requires_grad_().to(args.device)


def _report_on_the_data(args: argparse.Namespace) -> list[savings.Group]:
    fields = Fields(*(getattr(args, f"{kind}_field") for kind in Fields._fields))
    rollouts = read_rollouts(args.data, fields)
    encoder = Encoder(_load(transformers.AutoTokenizer, args))
    groups = savings.groups_of(rollouts, encoder)
    savings.print_savings(groups, encoder.notes)
    return groups


def _update(model: Any, sample: Sample, pack: bool) -> int:
    """Leaves the gradient in the model, and returns how many tokens ran."""
    prepared = trunk.prepare(model, sample.ids.device, pack=pack)
    batch = trunk.Batch(sample.ids, sample.mask, sample.attended)
    batch.read_media(model.config, sample.model_inputs)
    scorer = trunk.Scorer(prepared, batch)
    inputs = trunk.TepoInputs(None, sample.adv, num_tokens=1)  # With a divisor of 1, fp16 needs no loss scale.
    trunk.tepo_loss(scorer, trunk.HeadOptions(), inputs).backward()
    return scorer.tokens_run


def _relative_error(model: Any, expected: list[Tensor | None]) -> float:
    """Compares the gradient that the model holds with the expected one."""
    gap_norms = []
    norms = []
    for parameter, expected_grad in zip(model.parameters(), expected, strict=True):
        if expected_grad is not None:
            grad = 0 if parameter.grad is None else parameter.grad.float().cpu()
            gap_norms.append((grad - expected_grad.float()).norm())
            norms.append(expected_grad.float().norm())
    return float(torch.stack(gap_norms).norm() / torch.stack(norms).norm())


def _report_on_the_gradient(model: Any, sample: Sample) -> bool:
    device = sample.ids.device
    _update(model, sample, pack=False)
    expected = [None if parameter.grad is None else parameter.grad.cpu() for parameter in model.parameters()]

    model.zero_grad()
    with trunk.RoundingNoise(trunk.prepare(model, device, pack=False).lm).added():
        _update(model, sample, pack=False)
    noise = _relative_error(model, expected)

    model.zero_grad()
    _update(model, sample, pack=True)
    error = _relative_error(model, expected)

    for part, how in trunk.prepare(model, device).describe().items():
        print(f"{part + ':':11}{how}")
    agrees = error <= 3 * noise + 1e-4
    comparison = f"{error:.1e} from the padded one, which other rounding moves by {noise:.1e}"
    print(f"{'gradient:':11}{'ok' if agrees else 'MISMATCH'}, {comparison}\n", flush=True)
    return agrees


def _measure(model: Any, sample: Sample, pack: bool) -> Measurement:
    device = sample.ids.device

    def wait_for_the_device() -> None:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    model.zero_grad()
    wait_for_the_device()
    peak = watch_memory(device)
    began = time.perf_counter()
    tokens = _update(model, sample, pack)
    wait_for_the_device()
    return Measurement(time.perf_counter() - began, peak(), tokens)


def _report_on_the_speed(model: Any, sample: Sample, repeats: int) -> None:
    measurements: dict[bool, list[Measurement]] = {True: [], False: []}
    for pack in (True, False) * repeats:
        measurements[pack].append(_measure(model, sample, pack))

    print(f"| An update | Tokens run | Seconds, median of {repeats} (range) | Peak MiB |\n|---|---|---|---|")
    medians = {}
    for pack, runs in measurements.items():
        seconds = [run.seconds for run in runs]
        medians[pack] = statistics.median(seconds)
        timing = f"{medians[pack]:.3g} ({min(seconds):.3g} to {max(seconds):.3g})"
        peak = max(run.peak_bytes or 0 for run in runs)
        memory = f"{peak / 2**20:,.0f}" if peak else "-"
        print(f"| pack={pack} | {runs[0].tokens:,} | {timing} | {memory} |")

    share = measurements[True][0].tokens / measurements[False][0].tokens
    print(f"\n{share:.0%} of the padded tokens ran, at {medians[False] / medians[True]:.2f} times the speed.")
