"""Checks every back end that can run on this machine against the reference.

With --model, it says instead how that model will run and why, and compares one update with that of padded rows.
With --data as well, it predicts the tokens that the trainers will run of your own rollouts, and times a sample of them.
"""

import argparse
import importlib.metadata
import importlib.util
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from . import __version__, backends, reference, tepo_loss
from ._check.records import BadFile

# The gradient's relative L2 error. For 16 bits, one unit in the last place: Triton's interpreter truncates.
TOLERANCES = {torch.float32: 1e-5, torch.bfloat16: 2**-7, torch.float16: 2**-10}
VOCAB = 50_257  # odd, so that rows are unaligned


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _devices() -> dict[torch.device, str]:
    devices = {torch.device("cpu"): f"{platform.machine()}, {torch.get_num_threads()} threads"}
    if accelerator := torch.accelerator.current_accelerator(check_available=True):
        for index in range(torch.accelerator.device_count()):
            name = torch.cuda.get_device_name(index) if accelerator.type == "cuda" else accelerator.type
            devices[torch.device(accelerator.type, index)] = name
    return devices


def _errors(backend: str, device: torch.device, dtype: torch.dtype) -> tuple[float, float]:
    """Returns the relative errors of the loss and the gradient. One sequence has a hole, and the other is clipped."""
    generator = torch.Generator().manual_seed(0)
    logits = (4 * torch.randn(2, 3, VOCAB, generator=generator)).to(dtype)
    labels = torch.randint(VOCAB, (2, 3), generator=generator)
    mask, adv = torch.tensor([[True, False, True], [True, True, False]]), torch.tensor([1.0, 2.0])
    exact = logits.double().requires_grad_()
    old_logp = reference.token_logprobs(exact, labels, mask)[0].detach().float() - torch.tensor([[0.1], [0.5]])
    expected = reference.tepo_loss(exact, old_logp, adv, mask, labels)
    (expected_grad,) = torch.autograd.grad(expected, exact)

    logits = logits.to(device).requires_grad_()
    old_logp, adv, mask, labels = (tensor.to(device) for tensor in (old_logp, adv, mask, labels))
    loss = tepo_loss(logits, old_logp, adv, mask, labels, backend=backend)
    (grad,) = torch.autograd.grad(loss, logits)
    grad_error = (grad.cpu().double() - expected_grad).norm() / expected_grad.norm()
    return abs(loss.item() / expected.item() - 1), grad_error.item()


def _check(backend: str, device: torch.device) -> tuple[bool, str]:
    if reason := backends.why_not(backend, device, torch.float32):
        return True, f"cannot run: {reason}"
    try:
        errors = {dtype: _errors(backend, device, dtype) for dtype in TOLERANCES}
    except Exception as error:  # a report must go on to the other back ends
        return False, f"FAILED: {type(error).__name__}: {error}"
    matches = all(loss < 1e-5 and grad < TOLERANCES[dtype] for dtype, (loss, grad) in errors.items())
    figures = ", ".join(f"{str(dtype).removeprefix('torch.')} {grad:.1e}" for dtype, (_, grad) in errors.items())
    isa = getattr(backends.load(backend), "isa", None)
    return matches, f"{'ok' if matches else 'MISMATCH'}{f' ({isa})' if isa else ''}: gradient error {figures}"


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _arguments(argv: Sequence[str]) -> argparse.Namespace:
    devices = list(_devices())
    accelerators = devices[1:]
    parser = argparse.ArgumentParser("python -m tepo_kernels", description=__doc__)
    parser.add_argument("--model", metavar="NAME_OR_FOLDER")
    device_names = [*map(str, devices), *{device.type for device in accelerators}]
    parser.add_argument("--device", default=str((accelerators or devices)[0]), choices=device_names)
    parser.add_argument("--dtype", choices=["bfloat16", "float16", "float32"], help="by default bfloat16 on a GPU")
    parser.add_argument("--attention", help="transformers' implementation, for the padded rows")
    parser.add_argument("--checkpointing", action="store_true", help="recompute each layer in backward")
    parser.add_argument("--trust-remote-code", action="store_true")
    parser.add_argument("--repeats", type=_count, default=3)

    made_up = parser.add_argument_group("made-up rows")
    made_up.add_argument("--groups", type=_count, default=1, help="of 8 rows")
    made_up.add_argument("--prompt", type=_count, help="tokens; by default 256 on a GPU, and 32 on a CPU")
    made_up.add_argument("--response", type=_count, help="the median's tokens, with the same default")
    made_up.add_argument("--image", action="store_true", help="put an image in each prompt")

    own = parser.add_argument_group("your own rollouts")
    own.add_argument("--data", type=Path, metavar="FILE", help="JSON or JSON Lines, with one object for each rollout")
    for kind in ("messages", "prompt", "completion", "group", "reward"):
        own.add_argument(f"--{kind}-field", metavar="NAME", help=f"by default {kind}")
    own.add_argument("--step-groups", type=_count, default=1, help="in one rank's optimiser step; by default 1")
    size = own.add_mutually_exclusive_group()
    size.add_argument("--microbatch-rows", type=_count, default=1, help="as in TRL; by default 1")
    size.add_argument("--microbatch-tokens", type=_count, help="as in verl and in tepo train")
    own.add_argument("--sample-tokens", type=_count, help="to time; by default 8192 on a GPU, and 1024 on a CPU")

    args = parser.parse_args(argv)
    if args.data is not None and args.model is None:
        parser.error("--data needs --model, whose tokenizer counts the tokens")
    if args.data is not None and args.image:
        parser.error("--image is for made-up rows, and cannot go with --data")
    args.device = next(device for device in devices if args.device in (str(device), device.type))
    on_a_cpu = args.device.type == "cpu"
    args.dtype = args.dtype or ("float32" if on_a_cpu else "bfloat16")
    args.prompt = args.prompt or (32 if on_a_cpu else 256)
    args.response = args.response or (32 if on_a_cpu else 256)
    args.sample_tokens = args.sample_tokens or (1024 if on_a_cpu else 8192)
    return args


def _check_model(args: argparse.Namespace) -> int:
    if not importlib.util.find_spec("transformers"):
        raise SystemExit("--model needs transformers; install the [transformers] extra.")
    from ._check.model import report

    print(f"{args.device} ({_devices()[args.device]}), transformers {_version('transformers')}")
    try:
        return int(not report(args))
    except BadFile as error:
        raise SystemExit(str(error)) from None
    except torch.OutOfMemoryError:
        sizes = "--prompt and --response" if args.data is None else "--sample-tokens"
        raise SystemExit(f"Out of memory; add --checkpointing, or lower {sizes}.") from None


def main(argv: Sequence[str] = ()) -> int:
    args = _arguments(argv)
    print(f"tepo-kernels {__version__}, torch {torch.__version__}, triton {_version('triton')}")
    print(f"Python {platform.python_version()}, {platform.platform()}")
    if args.model is not None:
        return _check_model(args)
    failures = 0
    for device, description in _devices().items():
        print(f"{device} ({description})")
        for backend in backends.NAMES:
            passed, report = _check(backend, device)
            failures += not passed
            print(f"  {backend:8}{report}", flush=True)
    print(f"{failures} failed." if failures else "Every back end that can run matches the reference.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
