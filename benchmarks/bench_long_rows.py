"""Measure the memory of long rows, and find the longest that fits, beside plain checkpointing and beside TRL."""

import argparse
import functools
import tempfile
import time
from collections.abc import Callable
from typing import Any

import harness
import torch
import transformers
from turns import Cases, interleaved, show_and_save

from tepo_kernels._check.memory import watch_memory
from tepo_kernels.integrations.transformers import causal_lm_logprobs
from tepo_kernels.trunk import DEFAULT_MAX_LAYER_TOKENS
from tepo_trainer.models import byte_tokenizer

PROMPT_TOKENS = 8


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
    """Returns ours and the stock model's. Only the last token is scored, so the head takes no part.

    The weights' gradients exist before the first measurement, and are added to.
    """
    ids = torch.randint(1, model.config.vocab_size, (1, tokens + 1), device=device)
    piece = piece_for(model.config)

    def ours(length: int = tokens) -> None:
        causal_lm_logprobs(model, ids[:, : length + 1], ids[:, :1] > 0, max_layer_tokens=piece).sum().backward()

    def stock(length: int = tokens) -> None:
        logits = model(ids[:, :length], logits_to_keep=1, use_cache=False).logits
        logits.log_softmax(-1)[0, 0, ids[0, length]].backward()

    gradients = []
    for run in (ours, stock):
        model.zero_grad()
        run(min(tokens, 2 * piece + 1))
        gradients.append(model.model.layers[0].self_attn.k_proj.weight.grad)
    if not (gradients[0] - gradients[1]).norm() < 1e-3 * gradients[1].norm():
        raise SystemExit("The gradients disagree.")
    return {"in pieces": ours, "plain checkpointing": stock}


def layers(args: argparse.Namespace) -> Cases:
    model = like_qwen(448, 4, vocab=1024).to(args.device)
    for tokens in (600,) if args.quick else (2048, 8192, 20480):
        yield f"4 layers, 448 wide, {tokens:,} tokens", interleaved(trunk_passes(model, tokens, args.device), args)


def head(args: argparse.Namespace) -> Cases:
    model = like_qwen(112, 2, vocab=49152).to(args.device)
    ids = torch.randint(1, 49152, (1, 600 if args.quick else 16384), device=args.device)

    def with_default_settings() -> None:
        causal_lm_logprobs(model, ids, ids[:, 1:] > 0).sum().backward()

    with_default_settings()
    yield f"log-probs of {ids.numel():,} tokens", interleaved({"default settings": with_default_settings}, args)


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


def _longest_of_each(title: str, contenders: dict[str, Callable[[int], Any]], args: argparse.Namespace) -> Cases:
    """Each contender runs a row of some length, and returns its seconds and its peak bytes."""
    found = {}
    for name, run in contenders.items():
        measure = functools.cache(run)
        tokens = _longest(lambda tokens, measure=measure: measure(tokens)[1], args.budget << 20, first_guess=2048)
        found[f"{name}, {tokens:,} tokens"] = [measure(tokens)]
    yield f"{title}: the longest row in {args.budget} MiB", found


def longest_trunk(args: argparse.Namespace) -> Cases:
    model = like_qwen(args.width, args.layers, vocab=1024).to(args.device)

    def measure(name: str, tokens: int) -> tuple[float, int | None]:
        run = trunk_passes(model, tokens, args.device)[name]
        peak = watch_memory(args.device)
        return harness.seconds(run, args.device), peak()

    contenders = {name: functools.partial(measure, name) for name in ("in pieces", "plain checkpointing")}
    yield from _longest_of_each("the trunk", contenders, args)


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
    with tempfile.TemporaryDirectory() as folder:
        like_qwen(args.width, args.layers).save_pretrained(folder)
        byte_tokenizer().save_pretrained(folder)
        names = ("PackedGRPOTrainer", "GRPOTrainer")
        yield from _longest_of_each(
            "an update", {name: functools.partial(_one_update, name, folder) for name in names}, args
        )


def main() -> None:
    parts = {part.__name__: part for part in (layers, head, longest_trunk, longest_update)}
    parser = harness.parser(__doc__, "bench_long_rows")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--width", type=int, default=224, help="of the model whose longest row is found")
    parser.add_argument("--layers", type=int, default=28, help="of that model")
    parser.add_argument("--budget", type=int, default=320, help="MiB, beyond the weights and the optimiser's state")
    parser.set_defaults(repeats=3)
    args = parser.parse_args()
    if args.quick:
        args.width, args.layers, args.budget, args.repeats = 56, 2, 16, 1
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()

    settings = {name: getattr(args, name) for name in ("width", "layers", "budget")}
    show_and_save((case for part in args.only for case in parts[part](args)), args, **settings)


if __name__ == "__main__":
    main()
