"""Measure the memory of long rows, and find the longest that fits, beside plain checkpointing and beside TRL."""

import argparse
import ctypes
import functools
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import harness
import torch
import transformers
from turns import Cases, interleaved, show_and_save

from tepo_kernels._check.memory import watch_memory
from tepo_kernels.integrations.transformers import causal_lm_logprobs
from tepo_kernels.trunk import DEFAULT_MAX_LAYER_TOKENS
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
    """Returns the `max_layer_tokens` that is to this width what the default is to Qwen2.5-7B's."""
    return int(DEFAULT_MAX_LAYER_TOKENS * config.hidden_size // 3584)


def like_qwen(width: int, layers: int, vocab: int | None = None) -> Any:
    """Returns Qwen2.5-7B's proportions at this width. By default the vocabulary is in proportion too."""
    sizes = {"hidden_size": width, "intermediate_size": width * 18944 // 3584, "num_hidden_layers": layers}
    sizes |= {"num_attention_heads": 7, "num_key_value_heads": 1, "vocab_size": vocab or width * 152064 // 3584}
    torch.manual_seed(0)
    config = transformers.Qwen2Config(**sizes, pad_token_id=0, eos_token_id=0)
    model = transformers.AutoModelForCausalLM.from_config(config).train()
    model.gradient_checkpointing_enable({"use_reentrant": False})
    return model


def trunk_passes(model: Any, tokens: int, device: torch.device) -> dict[str, Callable[[], Any]]:
    """Returns ours and the stock model's. Only the last token is scored, so the head takes no part."""
    ids = torch.randint(1, model.config.vocab_size, (1, tokens + 1), generator=torch.Generator().manual_seed(0))
    ids = ids.to(device)

    def ours() -> None:
        causal_lm_logprobs(model, ids, ids[:, :1] > 0, max_layer_tokens=piece_for(model.config)).sum().backward()

    def stock() -> None:
        logits = model(ids[:, :-1], logits_to_keep=1, use_cache=False).logits
        logits.log_softmax(-1)[0, 0, ids[0, -1]].backward()

    return {"in pieces": ours, "plain checkpointing": stock}


def check_agreement(model: Any, device: torch.device) -> None:
    """This leaves the weights' gradients in place, so that they are not part of a later peak."""
    gradients = []
    for run in trunk_passes(model, 2 * piece_for(model.config) + 1, device).values():
        model.zero_grad()
        run()
        gradients.append(model.model.layers[0].self_attn.k_proj.weight.grad)
    if not (gradients[0] - gradients[1]).norm() < 1e-3 * gradients[1].norm():
        raise SystemExit("The gradients disagree.")


def layers(args: argparse.Namespace) -> Cases:
    model = like_qwen(448, 4, vocab=1024).to(args.device)
    check_agreement(model, args.device)
    for tokens in (600,) if args.quick else (2048, 8192):
        yield f"4 layers, 448 wide, {tokens:,} tokens", interleaved(trunk_passes(model, tokens, args.device), args)


def head(args: argparse.Namespace) -> Cases:
    model = like_qwen(112, 2, vocab=49152).to(args.device)
    ids = torch.randint(1, 49152, (1, 600 if args.quick else 16384), device=args.device)

    def with_default_settings() -> None:
        causal_lm_logprobs(model, ids, ids[:, 1:] > 0).sum().backward()

    with_default_settings()
    yield f"log-probs of {ids.numel():,} tokens", interleaved({"default settings": with_default_settings}, args)


def _once(run: Callable[[], Any], device: torch.device) -> tuple[float, int | None]:
    peak = watch_memory(device)
    return harness.seconds(run, device), peak()


def live_memory(args: argparse.Namespace) -> Cases:
    give_freed_tensors_back()
    model = like_qwen(448, 4, vocab=1024).to(args.device)
    check_agreement(model, args.device)
    for tokens in (600,) if args.quick else (2048, 8192, 20480):
        found = {name: [_once(run, args.device)] for name, run in trunk_passes(model, tokens, args.device).items()}
        yield f"live memory of 4 layers, 448 wide, {tokens:,} tokens", found


def _longest(peak_at: Callable[[int], int], budget: int, first_guess: int) -> int:
    """Returns the longest row that was measured to fit, which is within 3% of the shortest that was measured not to."""
    fits, too_long = 0, None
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


def _longest_of_each(title: str, contenders: dict[str, Callable[[int], Any]], size: Size) -> Cases:
    """Each contender runs a row of some length, and returns its seconds and its peak bytes."""
    give_freed_tensors_back()
    found = {}
    for name, run in contenders.items():
        measure = functools.cache(run)
        tokens = _longest(lambda tokens, measure=measure: measure(tokens)[1], size.budget << 20, first_guess=2048)
        found[f"{name}, {tokens:,} tokens"] = [measure(tokens)]
    yield f"{title} of {size.layers} layers, {size.width} wide: the longest row in {size.budget} MiB", found


def longest_trunk(args: argparse.Namespace) -> Cases:
    size = Size(args.width or 448, args.layers, args.budget)
    model = like_qwen(size.width, size.layers, vocab=1024).to(args.device)
    check_agreement(model, args.device)

    def measure(name: str, tokens: int) -> tuple[float, int | None]:
        return _once(trunk_passes(model, tokens, args.device)[name], args.device)

    contenders = {name: functools.partial(measure, name) for name in ("in pieces", "plain checkpointing")}
    yield from _longest_of_each("a trunk", contenders, size)


def _one_update(name: str, model: str, tokens: int) -> tuple[float, int | None]:
    """Trains on a group of two rows, of which one is long. Each is a micro-batch. A short step comes first."""
    from datasets import Dataset
    from trl import GRPOConfig, GRPOTrainer

    from tepo_kernels.integrations.trl import PackedGRPOConfig, PackedGRPOTrainer

    options: dict[str, Any] = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 2, "num_generations": 2}
    options |= {"max_steps": 2, "max_completion_length": tokens, "bf16": False, "gradient_checkpointing": True}
    options |= {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": not torch.cuda.is_available()}
    trainer_class, config_class = GRPOTrainer, GRPOConfig
    if name == "PackedGRPOTrainer":
        trainer_class, config_class = PackedGRPOTrainer, PackedGRPOConfig
        options["max_layer_tokens"] = piece_for(transformers.AutoConfig.from_pretrained(model))

    lengths = iter([2, tokens - PROMPT_TOKENS])
    starts = []

    def responses(*_: Any) -> tuple[Any, ...]:
        starts.append((time.perf_counter(), watch_memory(trainer.args.device)))
        return [torch.randint(1, 256, (next(lengths),)).tolist(), [5, 6]], None, None

    data = Dataset.from_dict({"prompt": ["-" * PROMPT_TOKENS] * 2})
    trainer = trainer_class(model, lambda **_: [1.0, 0.0], config_class(model, **options), data)
    trainer.remove_callback(transformers.PrinterCallback)
    trainer._generate_single_turn = responses
    trainer.train()
    began, peak = starts[-1]
    return time.perf_counter() - began, peak()


def longest_update(args: argparse.Namespace) -> Cases:
    """The weights' gradients are part of an update's peak, so this model is narrower by default."""
    size = Size(args.width or 224, args.layers, args.budget)
    with tempfile.TemporaryDirectory() as folder:
        like_qwen(size.width, size.layers).save_pretrained(folder)
        byte_tokenizer().save_pretrained(folder)
        names = ("PackedGRPOTrainer", "GRPOTrainer")
        contenders = {name: functools.partial(_one_update, name, folder) for name in names}
        yield from _longest_of_each("an update", contenders, size)


def main() -> None:
    parts = {part.__name__: part for part in (layers, head, live_memory, longest_trunk, longest_update)}
    parser = harness.parser(__doc__, "bench_long_rows")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--width", type=int, help="of the model whose longest row is found")
    parser.add_argument("--layers", type=int, default=28, help="of that model")
    parser.add_argument("--budget", type=int, default=400, help="MiB, beyond the weights and the optimiser's state")
    parser.set_defaults(repeats=3)
    args = parser.parse_args()
    if args.quick:
        args.width, args.layers, args.budget, args.repeats = 56, 2, 16, 1
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()

    # The timed parts always come first, since the others change how memory is allocated.
    chosen = [part for name, part in parts.items() if name in args.only]
    show_and_save((case for part in chosen for case in part(args)), args)


if __name__ == "__main__":
    main()
